-- The start of the script. Numbers are doubles, so every value must stay below 2^53.
-- ARGV[1] packs (mode, grace in ms, now), then (size, yields) per group, each followed by
-- (algorithm, limit, period, burst, start, need, cost, stamp, held, lifetime) per key.
-- `lifetime` is the expiry in ms of a log that is charged now, as text, which is slow to make here.
-- The reply packs (now, used, reset, retry, charged, stamp) per key.
local CHARGE, REFUND, RESET, HISTORY = 0, 1, 2, 3
local MAX_USED, FOREVER, EXACT, MIN_LEAP = 2e15, 3153600000000000, 2 ^ 53, 1e6
local call, pack, unpacked = redis.call, struct.pack, struct.unpack

local mode, grace, now, offset = unpacked('<Bi4d', ARGV[1])
local reply, done, refused = '', 0, false -- `done` counts the keys that are answered
local own_clock, second = grace == 0, nil
if own_clock then
  local time = redis.pcall('TIME')
  if time.err then return redis.error_reply('NOTIME the caller must give the time') end
  second = time[1] * 1000000
  now = second + time[2]
end
