-- The store operation: twin of step.py, over all the keys at once.
-- ARGV[1] packs (mode, grace in ms, now), then (algorithm, limit, period, burst, need, cost, stamp, held) per key.
-- A grace of zero means that Redis's clock is the clock.
-- The reply packs now, then (remaining, reset, retry, charged, stamp) per key.
local CHARGE, REFUND, RESET, HISTORY, NEVER = 0, 1, 2, 3, -1

local mode, grace, now, offset = struct.unpack('<Bi4i8', ARGV[1])
if grace == 0 then
  local time = call('TIME')
  now = time[1] * 1000000 + time[2]
end
if mode == RESET then call('UNLINK', unpack(KEYS)) end

-- Nothing is written until every limit is known to have room.
local states, admitted = {}, true
for i = 1, #KEYS do
  local letter, limit, period, burst, need, cost, stamp, held
  letter, limit, period, burst, need, cost, stamp, held, offset = struct.unpack('<c1i8i8i8i8i8i8i8', ARGV[1], offset)
  local algorithm = algorithms[letter]
  local s = {
    key = KEYS[i], algorithm = algorithm, limit = limit, period = period, burst = burst,
    cost = cost, stamp = stamp, held = held, used = 0, retry = NEVER,
  }
  if limit > 0 then
    s.used = algorithm.advance(s, now)
    if need == 0 or s.used + need <= burst then
      s.retry = 0
    elseif need <= burst then
      s.retry = algorithm.falls_to(s, burst - need) - now
    end
  end
  admitted = admitted and s.retry == 0
  states[i] = s
end

local function keep(s, expires)
  s.algorithm.save(s, string.format('%d', math.floor((expires - now) / 1000) + 2 + grace))
end

local reply = struct.pack('<i8', now)
for i = 1, #states do
  local s = states[i]
  local algorithm, used, charged, stamp, expires = s.algorithm, s.used, 0, 0, nil
  if mode == CHARGE and admitted then
    local cost = min(s.cost, MAX_USED - used)
    if cost > 0 then
      stamp, expires = algorithm.add(s, now, cost)
      used, charged = used + cost, 1
    end
  elseif mode == REFUND and used > 0 then
    algorithm.refund(s, s.cost, s.stamp, s.held)
    -- Saved first, so that `advance` can read what the refund left.
    keep(s, now + 1000000)
    s = {key = s.key, algorithm = algorithm, limit = s.limit, period = s.period, burst = s.burst, retry = 0}
    used = algorithm.advance(s, now)
    expires = used > 0 and algorithm.falls_to(s, 0) or now
  end
  used = min(used, s.burst)
  local reset = s.limit == 0 and s.period or used > 0 and algorithm.falls_to(s, used - 1) - now or 0
  if expires then keep(s, expires) end
  reply = reply .. struct.pack('<i8i8i8Bi8', s.burst - used, reset, s.retry, charged, stamp)
end
if mode == HISTORY and states[1].algorithm.history and states[1].limit > 0 then
  reply = reply .. states[1].algorithm.history(states[1])
end
return reply
