--: helpers
-- The exact quotient and remainder of x * y / z, none of them negative. Lua's own % and / round; fmod does not.
local function muldiv(x, y, z)
  if x * y < 2 ^ 53 then
    local r = math.fmod(x * y, z)
    return (x * y - r) / z, r
  end
  local q, r, step_r = 0, 0, math.fmod(x, z) -- long multiplication
  local step_q = (x - step_r) / z
  while y > 0 do
    if y % 2 == 1 then
      q, r, y = q + step_q, r + step_r, y - 1
      if r >= z then q, r = q + 1, r - z end
    end
    y, step_q, step_r = y / 2, step_q * 2, step_r * 2
    if step_r >= z then step_q, step_r = step_q + 1, step_r - z end
  end
  return q, r
end
