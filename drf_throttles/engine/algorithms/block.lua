-- Twin of block.py. a, b, c = until, 0, 0

--: advance
--> load
a, b, c = a and a > now and a or now, 0, 0
used = a > now and 1 or 0

--: add
a = math.max(a, now + math.min(cost * 1000, FOREVER))
stamp, expires = a, a

--: falls_to
at = a
