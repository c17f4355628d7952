-- Shared by the twins that store three numbers: a, b and c.

--: state
local a, b, c

--: load
-- Anything that is not ours reads as a new client, for whom `a` is nil. So does an error, which will not unpack.
local data, ok, rest = redis.pcall('GET', key)
if data and #data <= 27 then ok, a, b, c, rest = pcall(cmsgpack.unpack, data) end
if
  not (ok and not rest and type(a) == 'number' and type(b) == 'number' and type(c) == 'number')
  or not (-EXACT < a and a < EXACT and 0 <= b and b <= MAX_USED and 0 <= c and c <= MAX_USED)
  or a % 1 + b % 1 + c % 1 ~= 0
then
  a = nil
end

--: save
if lasts then
  redis.call('SET', key, cmsgpack.pack(a, b, c), 'KEEPTTL')
else
  redis.call('SET', key, cmsgpack.pack(a, b, c), 'PX', string.format('%d', ms))
end
