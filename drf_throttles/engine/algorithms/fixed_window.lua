-- Twin of fixed_window.py. a, b, c = window number, used, 0

--: advance
--> load
local window = (now - now % period) / period -- exact, since now + period is below 2^53
if not a or window > a then a, b = window, 0 end
used, c, lasts = b, 0, b > 0
if window < a and a * period - now > math.max(period, MIN_LEAP) then used = nil end

--: add
b = b + cost
stamp, expires = a, (a + 1) * period

--: refund
if stamp == a then b = math.max(b - cost, 0) end

--: falls_to
at = (a + 1) * period
