-- Twin of sliding_log.py. The key is a list of packed (time, extra), oldest first.
-- s.base is the index of the baseline, s.last of the newest entry; s[i] caches what was read.
do
  local WRAP = 2 ^ 52

  -- Calls that cost one need no extra, which keeps them at nine bytes each in Redis.
  local function encode(time, extra)
    if extra == 0 then return struct.pack('>i7', time) end
    return struct.pack(extra < 2 ^ 32 and '>i7I4' or '>i7I7', time, extra)
  end

  local function decode(item)
    local size, time, extra = item and #item, nil, 0
    if size == 7 then
      time = struct.unpack('>i7', item)
    elseif size == 11 or size == 14 then
      time, extra = struct.unpack(size == 11 and '>i7I4' or '>i7I7', item)
    end
    if time and time > -EXACT and time < EXACT then return time, extra end
    return -EXACT, 0
  end

  local function entry(s, i)
    local item = s[i]
    if not item then
      item = call('LINDEX', s.key, i == s.last and '-1' or i)
      s[i] = item
    end
    return decode(item)
  end

  local function units_after(s, i)
    local _, extra = entry(s, i)
    return s.last - i + (s.extra - extra) % WRAP
  end

  -- The first of low..high that passes, or high + 1. It looks near `low` first.
  local function first(low, high, passes)
    local reach = 1
    while low <= high do
      local i = min(low + reach - 1, math.floor((low + high) / 2))
      if passes(i) then high = i - 1 else low, reach = i + 1, reach * 2 end
    end
    return low
  end

  -- Rewrite the entries from `index` on, with their extras lowered.
  local function lower(s, index, shift)
    local tail = call('LRANGE', s.key, index, '-1')
    call('LTRIM', s.key, '0', index - 1)
    for i = 1, #tail do
      local time, extra = decode(tail[i])
      tail[i] = encode(time, (extra - shift) % WRAP)
      s[index + i - 1] = tail[i]
    end
    for i = 1, #tail, 1000 do call('RPUSH', s.key, unpack(tail, i, min(i + 999, #tail))) end
  end

  algorithms.l = {
    advance = function(s, now)
      local size = redis.pcall('LLEN', s.key)
      s.base, s.time = 0, -EXACT
      if type(size) == 'number' and size > 0 then
        s.last = size - 1
        local head = call('LRANGE', s.key, '0', '1')
        s[0], s[1] = head[1], head[2]
        s.time, s.extra = entry(s, s.last)
      end
      if s.time == -EXACT or decode(s[0]) == -EXACT then
        s.new, s.junk, s.last, s.time, s.extra = true, size ~= 0, 0, -FOREVER, 0
        s[0] = encode(-FOREVER, 0)
      end
      local horizon = now - s.period
      if s.time <= horizon then
        s.base = s.last
      elseif s.last > 0 and decode(s[1]) <= horizon then
        s.base = first(2, s.last, function(i) return entry(s, i) > horizon end) - 1
      end
      return units_after(s, s.base)
    end,

    add = function(s, now, cost)
      s.time, s.extra, s.last = max(now, s.time), (s.extra + cost - 1) % WRAP, s.last + 1
      s[s.last] = encode(s.time, s.extra)
      if s.junk then call('DEL', s.key) end
      if s.new then call('RPUSH', s.key, s[0], s[1]) else call('RPUSH', s.key, s[s.last]) end
      return s.time, s.time + s.period
    end,

    refund = function(s, cost, when)
      local last = s.last
      local index = last - first(0, last - s.base - 1, function(back) return entry(s, last - back) <= when end)
      while cost > 0 and index > s.base and entry(s, index) == when do
        local _, before = entry(s, index - 1)
        local _, through = entry(s, index)
        local units = 1 + (through - before) % WRAP
        local taken = min(cost, units)
        local shift = taken == units and taken - 1 or taken
        if shift > 0 then lower(s, index, shift) end
        if taken == units then
          call('LREM', s.key, '-1', s[index])
          s.last = s.last - 1  -- what is cached from `index` on is now stale, but is not read again
        end
        cost, index = cost - taken, index - 1
      end
    end,

    falls_to = function(s, level)
      local index = s.base + 1
      if units_after(s, index) > level then
        index = first(max(index, s.last - level), s.last, function(i) return units_after(s, i) <= level end)
      end
      return entry(s, index) + s.period
    end,

    save = function(s, ttl)
      if s.base > 0 then call('LTRIM', s.key, s.base, '-1') end
      call('PEXPIRE', s.key, ttl)
    end,

    history = function(s)
      local times = s.new and {} or call('LRANGE', s.key, s.base + 1, '-1')
      for i = 1, #times do times[i] = struct.pack('<i8', (decode(times[i]))) end
      return table.concat(times)
    end,
  }
end
