-- Twin of calendar_window.py. s = {start, used, end}
algorithms.c = {
  save = save,

  advance = function(s)
    local start = s.start / 1e6
    local stored, used, finish = load(s.key)
    if not stored or stored < start then stored, used = start, 0 end
    s[1], s[2], s[3] = stored, used, stored == start and start + s.period / 1e6 or finish
    return used
  end,

  add = function(s, now, cost)
    s[2] = s[2] + cost
    return s[1], (s[3] + 86400) * 1e6
  end,

  refund = function(s, cost, stamp)
    if stamp == s[1] then s[2] = max(s[2] - cost, 0) end
  end,

  falls_to = function(s)
    return s[3] * 1e6
  end,
}
