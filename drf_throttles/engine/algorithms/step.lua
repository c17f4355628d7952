-- The store operation: twin of engine/step.py, over each group in turn.
local NEVER, AHEAD, REFUNDED = -1, -2, -1

if mode == RESET then call('UNLINK', unpack(KEYS)) end

while done < #KEYS do
  local size, yields
  size, yields, offset = unpacked('<HB', ARGV[1], offset)

  -- Nothing is written until every limit of the group is known to have room.
  local states, admitted = {false}, not (refused and yields == 1)
  for i = 1, size do
    local letter, limit, period, burst, start, need, cost, stamp, held, _
    letter, limit, period, burst, start, need, cost, stamp, held, _, offset = unpacked('<c1dddddddds', ARGV[1], offset)
    local algorithm, used, retry = algorithms[letter], 0, NEVER
    -- Sized in advance, since growing a table costs more than a command. Slots 1 to 5 are the algorithm's.
    local s = {0, 0, 0, false, false, key = KEYS[done + i], limit = limit, period = period, note = false}
    local now = now
    if letter == 'c' then s.start, now = start, min(now, start + period - 1) end
    if limit > 0 then
      used = algorithm.advance(s, now)
      if mode == REFUND and used and used > 0 then
        algorithm.refund(s, cost, stamp, held)
        algorithm.save(s, 1000) -- for `advance` to read; the true expiry follows below
        used, cost = algorithm.advance(s, now), REFUNDED
      elseif mode == REFUND then
        cost = 0
      end
      if mode == REFUND and need > 0 then cost, need = need, 0 end -- a renewal: charged anew, room or not
      if not used then -- the counter is far ahead of the clock
        used, retry = 0, AHEAD
      elseif need == 0 or used + need <= burst then
        retry = 0
      elseif need <= burst then
        retry = algorithm.falls_to(s, burst - need) - now
      end
    end
    if retry ~= 0 then admitted, refused = false, true end
    states[i] = {s, algorithm, burst, used, cost, retry, now}
  end

  for i = 1, size do
    local s, algorithm, burst, used, cost, retry, now = unpack(states[i])
    local charged, stamp, expires = 0, 0, nil
    if cost == REFUNDED then
      expires = used > 0 and algorithm.falls_to(s, 0) or now
      if s.start then expires = algorithm.falls_to(s, 0) + 86400e6 end
    elseif mode <= REFUND and admitted then
      cost = min(cost, MAX_USED - used)
      if cost > 0 then
        stamp, expires = algorithm.add(s, now, cost)
        used, charged = used + cost, 1
      end
    end
    local reset = s.limit == 0 and s.period or used > 0 and algorithm.falls_to(s, min(used, burst) - 1) - now or 0
    if s.start and used == 0 then reset = s.start + s.period - now end
    if expires then algorithm.save(s, floor((expires - now) / 1000) + 2 + grace) end
    reply = reply .. pack('<i8i8i8i8Bi8', now, used, reset, retry, charged, stamp)
    if mode == HISTORY and algorithm.history and used > 0 then reply = reply .. algorithm.history(s) end
  end
  done = done + size
end
return reply
