-- Twin of sliding_window.py. a, b, c = window number, previous, current

--: advance
--> load
local window = (now - now % period) / period -- exact, since now + period is below 2^53
if not a or window > a + 1 then
  a, b, c = window, 0, 0
elseif window > a then
  a, b, c = window, c, 0
end
used, lasts = c, c > 0
if window < a and a * period - now > math.max(period, MIN_LEAP) then
  used = nil
elseif b > 0 then
  local share, left_over = muldiv(b, window < a and period or (a + 1) * period - now, period)
  used = c + share + (left_over > 0 and 1 or 0)
end

--: add
c = c + cost
stamp, expires = a, (a + 2) * period

--: refund
if stamp == a then
  c = math.max(c - cost, 0)
elseif stamp == a - 1 then
  b = math.max(b - cost, 0)
end

--: falls_to
if c <= level then
  at = (a + 1) * period - muldiv(level - c, period, b)
else
  at = (a + 2) * period - muldiv(level, period, c)
end
