-- Twin of sliding_log.py. The key is a list of packed (time, extra), oldest first.
-- s = {index of the baseline, index of the newest entry, its time, its extra, the oldest live time}
-- s.note says that the key is 'new', is 'junk', or already 'lasts' long enough.
-- Calls that cost one have no extra until some call costs more, which keeps them at nine bytes in Redis.
do
  local WRAP = 2 ^ 52

  local function encode(time, extra)
    if not extra then return pack('>i7', time) end
    return pack(extra < 2 ^ 32 and '>i7I4' or '>i7I7', time, extra)
  end

  -- What is not ours reads as older than anything.
  local function decode(item)
    local size, time, extra = item and #item
    if size == 7 then
      time = unpacked('>i7', item)
    elseif size == 11 or size == 14 then
      time, extra = unpacked(size == 11 and '>i7I4' or '>i7I7', item)
    end
    if time and time > -EXACT and time < EXACT then return time, extra end
    return -EXACT
  end

  local function entry(s, i)
    if i == s[2] then return s[3], s[4] end
    return decode(call('LINDEX', s.key, i == 1 and '1' or i))
  end

  local function units_after(s, i)
    if not s[4] then return s[2] - i end
    local _, extra = entry(s, i)
    return s[2] - i + (s[4] - (extra or 0)) % WRAP
  end

  -- The first of low..high that passes, or high + 1. It looks near `low` first.
  local function first(low, high, passes)
    local reach = 1
    while low <= high do
      local i = min(low + reach - 1, floor((low + high) / 2))
      if passes(i) then high = i - 1 else low, reach = i + 1, reach * 2 end
    end
    return low
  end

  algorithms.l = {
    advance = function(s, now)
      local size, horizon = redis.pcall('LLEN', s.key), now - s.period
      local time, extra = -EXACT, nil
      if type(size) == 'number' and size > 0 then time, extra = decode(call('LINDEX', s.key, '-1')) end
      if time == -EXACT then
        s[1], s[2], s[3], s.note = 0, 0, -FOREVER, size == 0 and 'new' or 'junk'
        return 0
      end
      if time > now and time - now > max(s.period, MIN_LEAP) then return end
      local base = size - 1
      s[2], s[3], s[4] = base, time, extra or false
      if time > horizon and base > 0 then
        base, s[5] = 0, entry(s, 1)
        if s[5] <= horizon then
          base = first(2, s[2], function(i)
            time = entry(s, i)
            if time > horizon then s[5] = time end
            return time > horizon
          end) - 1
        end
      end
      s[1] = base
      return units_after(s, base)
    end,

    add = function(s, now, cost)
      local time, extra, note = max(now, s[3]), (s[4] or cost > 1) and ((s[4] or 0) + cost - 1) % WRAP, s.note
      if note == 'junk' then call('DEL', s.key) end
      if note then call('RPUSH', s.key, encode(-FOREVER)) end
      call('RPUSH', s.key, encode(time, extra))
      if s[1] == s[2] then
        s[5] = time
      elseif own_clock and floor(time / 1e6) == floor(s[3] / 1e6) then
        s.note = 'lasts' -- `save` gave the key a spare second
      end
      s[2], s[3], s[4] = s[2] + 1, time, extra
      return time, time + s.period
    end,

    refund = function(s, cost, stamp)
      local last = s[2]
      local index = last - first(0, last - s[1] - 1, function(back) return entry(s, last - back) <= stamp end)
      while cost > 0 and index > s[1] do
        local pair = call('LRANGE', s.key, index - 1, index)
        local _, before = decode(pair[1])
        local time, through = decode(pair[2])
        if time ~= stamp then return end
        local units = 1 + ((through or 0) - (before or 0)) % WRAP
        local taken = min(cost, units)
        if units == 1 then
          call('LREM', s.key, '-1', pair[2])
        else -- every later running total has to fall too
          local gone = taken == units and 1 or 0
          local tail = call('LRANGE', s.key, index + gone, '-1')
          call('LTRIM', s.key, '0', index - 1)
          for i = 1, #tail do
            local when, extra = decode(tail[i])
            tail[i] = encode(when, ((extra or 0) - taken + gone) % WRAP)
          end
          for i = 1, #tail, 1000 do call('RPUSH', s.key, unpack(tail, i, min(i + 999, #tail))) end
        end
        cost, index = cost - taken, index - 1
      end
    end,

    falls_to = function(s, level)
      local oldest = s[1] + 1
      local index = max(oldest, s[2] - level)
      if s[4] then index = first(index, s[2], function(i) return units_after(s, i) <= level end) end
      return (index == oldest and s[5] or entry(s, index)) + s.period
    end,

    save = function(s, ms)
      if s[1] > 0 then call('LTRIM', s.key, s[1] == 1 and '1' or s[1], '-1') end
      if s.note ~= 'lasts' then call('PEXPIRE', s.key, format('%d', ms + 1000)) end
    end,

    history = function(s)
      local times = s.note and {} or call('LRANGE', s.key, s[1] + 1, '-1')
      for i = 1, #times do times[i] = pack('<i8', (decode(times[i]))) end
      return table.concat(times)
    end,
  }
end
