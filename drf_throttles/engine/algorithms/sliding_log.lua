-- Twin of sliding_log.py. The key is a list of packed (time, extra), oldest first, after a baseline that has expired.
-- Calls that cost one have no extra until some call costs more, which keeps them at nine bytes in Redis.

--: helpers
-- What is not ours reads as older than anything.
local function decode(item)
  local size, time, extra = item and #item
  if size == 7 then
    time = struct.unpack('>i7', item)
  elseif size == 11 or size == 14 then
    time, extra = struct.unpack(size == 11 and '>i7I4' or '>i7I7', item)
  end
  if time and time > -2 ^ 53 and time < 2 ^ 53 then return time, extra end
  return -2 ^ 53
end

local function encode(time, extra)
  if not extra then return struct.pack('>i7', time) end
  return struct.pack(extra < 2 ^ 32 and '>i7I4' or '>i7I7', time, extra)
end

-- The first index of low..high whose item passes, or high + 1. It looks near `low` first.
-- With `sign` -1 it counts from the end of the list.
local function search(key, low, high, sign, passes)
  local reach = 1
  while low <= high do
    local i = math.min(low + reach - 1, math.floor((low + high) / 2))
    if passes(i, redis.call('LINDEX', key, sign * i)) then high = i - 1 else low, reach = i + 1, reach * 2 end
  end
  return low
end

--: state
local WRAP = 2 ^ 52
local base, top -- the indexes of the baseline and of the newest entry
local newest, extra, oldest -- the newest entry, and the time of the oldest that counts
local found -- 'nothing' or 'junk', if the key holds no log

--: advance
local size, horizon = redis.pcall('LLEN', key), now - period
newest, extra, found = -EXACT, nil, nil
if type(size) == 'number' and size > 0 then newest, extra = decode(redis.call('LINDEX', key, '-1')) end
if newest == -EXACT then
  base, top, newest, used, found = 0, 0, -FOREVER, 0, size == 0 and 'nothing' or 'junk'
elseif newest > now and newest - now > math.max(period, MIN_LEAP) then
  used = nil
else
  base, top = size - 1, size - 1
  if newest > horizon and top > 0 then
    base, oldest = 0, top == 1 and newest or decode(redis.call('LINDEX', key, '1'))
    if oldest <= horizon then
      base = search(key, 2, top, 1, function(_, item)
        local time = decode(item)
        if time > horizon then oldest = time end
        return time > horizon
      end) - 1
    end
  end
  used = top - base
  if extra and used > 0 then
    local _, before = decode(redis.call('LINDEX', key, base))
    used = used + (extra - (before or 0)) % WRAP
  end
end

--: add
stamp = now > newest and now or newest
extra = (extra or cost > 1) and ((extra or 0) + cost - 1) % WRAP
if found == 'junk' then redis.call('DEL', key) end
if found then
  redis.call('RPUSH', key, encode(-FOREVER), encode(stamp, extra))
else
  redis.call('RPUSH', key, encode(stamp, extra))
end
if base == top then oldest = stamp end
lasts = base < top and stamp - stamp % 1e6 <= newest -- `save` gives a spare second, so once a second is enough
top, newest, expires = top + 1, stamp, stamp + period

--: refund
local i = top + 1 - search(key, 1, top - base, -1, function(_, item) return decode(item) <= stamp end)
while cost > 0 and i > base do
  local pair = redis.call('LRANGE', key, i - 1, i)
  local _, before = decode(pair[1])
  local time, through = decode(pair[2])
  if time ~= stamp then break end
  local units = 1 + ((through or 0) - (before or 0)) % WRAP
  local taken = math.min(cost, units)
  if units == 1 then
    redis.call('LREM', key, '-1', pair[2])
  else -- every later running total has to fall too
    local gone = taken == units and 1 or 0
    local tail = redis.call('LRANGE', key, i + gone, '-1')
    redis.call('LTRIM', key, '0', i - 1)
    for j = 1, #tail do
      local when, total = decode(tail[j])
      tail[j] = encode(when, ((total or 0) - taken + gone) % WRAP)
    end
    for j = 1, #tail, 1000 do redis.call('RPUSH', key, unpack(tail, j, math.min(j + 999, #tail))) end
  end
  cost, i = cost - taken, i - 1
end

--: falls_to
local i = top - level > base and top - level or base + 1
if extra then
  i = search(key, i, top, 1, function(j, item)
    local _, through = decode(item)
    return top - j + (extra - (through or 0)) % WRAP <= level
  end)
end
at = (i == base + 1 and oldest or i == top and newest or decode(redis.call('LINDEX', key, i))) + period

--: save
if base > 0 then redis.call('LTRIM', key, base == 1 and '1' or base, '-1') end
if not lasts then redis.call('PEXPIRE', key, string.format('%d', ms + 1000)) end

--: history
local times = redis.call('LRANGE', key, base + 1, '-1')
for i = 1, #times do times[i] = struct.pack('<i8', (decode(times[i]))) end
reply = reply .. table.concat(times)
