-- Shared by the twins whose state is three numbers.

-- Lua's own % and / round on large operands; fmod does not.
local function divmod(a, b)
  local r = math.fmod(a, b)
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

-- Anything else reads as a new client.
local function load(key)
  local data = redis.pcall('GET', key)
  if type(data) ~= 'string' or #data > 27 then return end
  local ok, a, b, c, rest = pcall(cmsgpack.unpack, data)
  if not ok or rest or type(a) ~= 'number' or type(b) ~= 'number' or type(c) ~= 'number' then return end
  if max(a, -a) < EXACT and min(b, c) >= 0 and max(b, c) <= MAX_USED and a % 1 + b % 1 + c % 1 == 0 then
    return a, b, c
  end
end

local function save(s, ms)
  call('SET', s.key, cmsgpack.pack(s[1], s[2], s[3]), 'PX', format('%d', ms))
end
