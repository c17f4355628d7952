-- Twin of block.py. s = {until, 0, 0}
algorithms.x = {
  save = save,

  advance = function(s, now)
    s[1], s[2], s[3] = max(load(s.key) or now, now), 0, 0
    return s[1] > now and 1 or 0
  end,

  add = function(s, now, cost)
    s[1] = max(s[1], now + min(cost * 1000, FOREVER))
    return s[1], s[1]
  end,

  refund = function() end,

  falls_to = function(s)
    return s[1]
  end,
}
