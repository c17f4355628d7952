-- Twin of calendar_window.py. a, b, c = start, used, end

--: advance
--> load
local first, finish = start / 1e6, (start + period) / 1e6
if not a or a < first then a, b = first, 0 end
lasts = b > 0 and c == finish
if a == first then c = finish end
used = b

--: add
b = b + cost
stamp, expires = a, (c + 86400) * 1e6

--: refund
if stamp == a then b = math.max(b - cost, 0) end

--: falls_to
at = c * 1e6
