-- A short cut for the usual call: one unit under one limit, on a log in which every call cost one.
-- It ends before the twins are defined, which takes longer than the decision. At the first group that is
-- anything else it stops, having written nothing for that group, and step.lua carries on from there.
while mode == CHARGE do
  local size, yields, letter, limit, period, burst, _, need, cost, _, _, lifetime, after =
    unpacked('<HBc1dddddddds', ARGV[1], offset)
  if letter ~= 'l' or size ~= 1 or need ~= 1 or cost ~= 1 or limit == 0 or (refused and yields == 1) then break end
  local key, horizon = KEYS[done + 1], now - period
  local length = redis.pcall('LLEN', key)
  local first, oldest, newest = 1, now, nil -- `first` is the index of the oldest call that still counts

  if length ~= 0 then
    if type(length) ~= 'number' or length == 1 then break end
    local item = call('LINDEX', key, '-1')
    if #item ~= 7 then break end
    newest = unpacked('>i7', item)
    if newest > now or newest <= horizon then break end
    for index = 1, 4 do
      first, oldest = index, newest
      if index < length - 1 then
        item = call('LINDEX', key, index == 1 and '1' or index)
        oldest = #item == 7 and unpacked('>i7', item) or horizon
      end
      if oldest > horizon then break end
    end
    if oldest <= horizon or oldest > now or length - first > burst then break end
  end

  local used, reset = newest and length - first or 0, oldest - horizon
  if used == burst then
    reply, refused = reply .. pack('<i8i8i8i8Bi8', now, used, reset, reset, 0, 0), true
  else
    if newest then
      call('RPUSH', key, pack('>i7', now))
    else
      call('RPUSH', key, '\244\203\209\72\60\128\0', pack('>i7', now)) -- the baseline: -FOREVER, packed
    end
    if first > 1 then call('LTRIM', key, first - 1, '-1') end
    -- The key is given a spare second, so once in each second is enough.
    if not (own_clock and newest and newest >= second) then call('PEXPIRE', key, lifetime) end
    reply = reply .. pack('<i8i8i8i8Bi8', now, used + 1, reset, 0, 1, now)
  end

  done, offset = done + 1, after
  if done == #KEYS then return reply end
end
