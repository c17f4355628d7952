-- The store operation: twin of engine/step.py, over each group in turn. Numbers are doubles, so all stay below 2^53.
-- ARGV[1] packs (mode, grace in ms, now), then (size, yields) per group, each followed by
-- (algorithm, limit, period, burst, start, need, cost, stamp, held) per key.
-- The reply packs (now, used, reset, retry, charged, stamp) per key.
--
-- lua.py replaces each "--> name" line with the part of that name from the key's algorithm:
--   advance   reads `key` into the state as of `now`. Sets `used`, or nil if the counter is far ahead of the clock
--   add       charges `cost`. Sets `stamp` and `expires`
--   refund    gives back up to `cost` of the charge that has `stamp` and holds `held`
--   falls_to  sets `at`, the time when the units in use will be down to `level`
--   save      writes the state, to be kept for `ms`. If `lasts` is set, the key's expiry is already right
--   history   adds to `reply` the times of the calls that still count

--> helpers

-- Decides the keys from `index` to `last`. It reads each on the way in and writes it on the way out,
-- so nothing is written until every limit of the group is known to have room.
local function step(index, last, offset, admitted, mode, grace, clock)
  local CHARGE, REFUND, HISTORY, NEVER, AHEAD = 0, 1, 3, -1, -2
  local MAX_USED, FOREVER, EXACT, MIN_LEAP = 2e15, 3153600000000000, 2 ^ 53, 1e6
  local algorithm, limit, period, burst, start, need, cost, stamp, held, offset =
    struct.unpack('<Bdddddddd', ARGV[1], offset)
  local key, now, used, retry, reply = KEYS[index], clock, 0, NEVER, ''
  local level, at, ms, expires, lasts
  local calendar = algorithm == 99 -- 'c'
  --> state

  if calendar and now >= start + period then now = start + period - 1 end
  if limit > 0 then
    --> advance
    if mode == REFUND then
      if used and used > 0 then
        --> refund
        ms, lasts = 1000, false -- for `advance` to read; the true expiry follows below
        --> save
        --> advance
        level, at = 0, now
        if used > 0 or calendar then
          --> falls_to
        end
        expires = calendar and at + 86400e6 or at
      end
      cost, need = need, 0 -- a refund with a need is a renewal: charged anew, room or not
    end
    if not used then
      used, retry = 0, AHEAD
    elseif need == 0 or used + need <= burst then
      retry = 0
    elseif need <= burst then
      level = burst - need
      --> falls_to
      retry = at - now
    end
  end

  local later_replies, charged, reset = '', 0, 0
  admitted = admitted and retry == 0
  if index < last then later_replies, offset, admitted = step(index + 1, last, offset, admitted, mode, grace, clock) end

  stamp = 0
  if cost > MAX_USED - used then cost = MAX_USED - used end
  if admitted and cost > 0 and (mode == CHARGE or mode == REFUND) then
    --> add
    used, charged = used + cost, 1
  end
  if used > 0 then
    level = (used < burst and used or burst) - 1
    --> falls_to
    reset = at - now
  elseif calendar then
    reset = start + period - now
  elseif limit == 0 then
    reset = period
  end
  if expires then
    ms = (expires - now) / 1000
    ms = ms - ms % 1 + 2 + grace
    -- An earlier expiry holds only if it was set by the same clock, and no refund has moved it.
    lasts = lasts and grace == 0 and mode == CHARGE
    --> save
  end
  reply = struct.pack('<i8i8i8i8Bi8', now, used, reset, retry, charged, stamp)
  if mode == HISTORY and used > 0 then
    --> history
  end
  return reply .. later_replies, offset, admitted
end

local RESET = 2
local mode, grace, now, size, yields, offset = struct.unpack('<Bi4dHB', ARGV[1])
if grace == 0 then
  local time = redis.pcall('TIME')
  if time.err then return redis.error_reply('NOTIME the caller must give the time') end
  now = time[1] * 1000000 + time[2]
end
if mode == RESET then redis.call('UNLINK', unpack(KEYS)) end

local replies, done, refused = '', 0, false
while true do
  local reply, after, admitted = step(done + 1, done + size, offset, not (refused and yields == 1), mode, grace, now)
  replies, done, refused = replies .. reply, done + size, refused or not admitted
  if done == #KEYS then return replies end
  size, yields, offset = struct.unpack('<HB', ARGV[1], after)
end
