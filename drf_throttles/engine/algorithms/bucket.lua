-- Twin of bucket.py. a, b, c = when, used, part

--: state
local written -- `a`, as it was stored

--: drain
-- Lets out `units` and `part`.
part = part + c
if part >= period then units, part = units + 1, part - period end
if b > units then b, c = b - units, part else b, c = 0, 0 end

--: advance
--> load
if not a or c >= period then a, b, c = now, 0, 0 end
written = a
if now > a then
  local units, part = muldiv(now - a, limit, period)
  --> drain
  a = now
end
used = b
if a > now and a - now > math.max(period, MIN_LEAP) then used = nil end

--: add
b, level = b + cost, 0
--> falls_to
stamp, expires = a, at

--: refund
local gone, part = muldiv(math.max(written - stamp, 0), limit, period)
local units = held - gone
if part > 0 then units, part = units - 1, period - part end
if units >= cost then units, part = cost, 0 end
if units >= 0 then
  --> drain
end

--: falls_to
local wait, left_over = muldiv(b - level - 1, period, limit)
local last_unit, over = muldiv(left_over + period - c, 1, limit)
wait = wait + last_unit + (over > 0 and 1 or 0)
at = a + (wait < FOREVER and wait or FOREVER)
