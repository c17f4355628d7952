-- The start of the script. Numbers are doubles, so every value must stay below 2^53.
-- ARGV[1] packs (mode, grace in ms, now), then (size, yields) per group, each followed by
-- (algorithm, limit, period, burst, start, need, cost, stamp, held) per key.
local MAX_USED, FOREVER, EXACT, MIN_LEAP = 2e15, 3153600000000000, 2 ^ 53, 1e6
local call, pack, unpacked = redis.call, struct.pack, struct.unpack
local min, max, floor, format = math.min, math.max, math.floor, string.format
local algorithms = {}

local mode, grace, now, offset = unpacked('<Bi4d', ARGV[1])
local own_clock = grace == 0
if own_clock then
  local time = redis.pcall('TIME')
  if time.err then return redis.error_reply('NOTIME the caller must give the time') end
  now = time[1] * 1000000 + time[2]
end
