-- Shared by the twins. Numbers are doubles, so every value must stay below 2^53.
local MAX_USED, FOREVER, EXACT = 2e15, 3153600000000000, 2 ^ 53
local call, fmod, min, max = redis.call, math.fmod, math.min, math.max
local algorithms = {}

-- Lua's own % and / round on large operands; fmod does not.
local function divmod(a, b)
  local r = fmod(a, b)
  if r < 0 then r = r + b end
  return (a - r) / b, r
end

-- divmod(a * b, c), by long multiplication where the product is too large.
local function muldiv(a, b, c)
  if a * b < EXACT then return divmod(a * b, c) end
  local q, r = 0, 0
  local step_q, step_r = divmod(a, c)
  while b > 0 do
    if b % 2 == 1 then
      q, r, b = q + step_q, r + step_r, b - 1
      if r >= c then q, r = q + 1, r - c end
    end
    b, step_q, step_r = b / 2, step_q * 2, step_r * 2
    if step_r >= c then step_q, step_r = step_q + 1, step_r - c end
  end
  return q, r
end

local function whole(n, least, most)
  return type(n) == 'number' and n >= least and n <= most and n % 1 == 0
end

-- A constant-size state is three numbers. Anything else reads as a new client.
local function load(key)
  local data = redis.pcall('GET', key)
  if type(data) ~= 'string' or #data > 27 then return end
  local ok, a, b, c, rest = pcall(cmsgpack.unpack, data)
  if ok and not rest and whole(a, -EXACT, EXACT) and whole(b, 0, MAX_USED) and whole(c, 0, MAX_USED) then
    return a, b, c
  end
end

local function save(s, ttl)
  call('SET', s.key, cmsgpack.pack(s[1], s[2], s[3]), 'PX', ttl)
end
