-- Twin of fixed_window.py. s = {window number, used, 0}
algorithms.f = {
  save = save,

  advance = function(s, now)
    local window = divmod(now, s.period)
    local stored, used = load(s.key)
    if not stored or window > stored then stored, used = window, 0 end
    if window < stored and stored * s.period - now > max(s.period, MIN_LEAP) then return end
    s[1], s[2], s[3] = stored, used, 0
    return used
  end,

  add = function(s, now, cost)
    s[2] = s[2] + cost
    return s[1], (s[1] + 1) * s.period
  end,

  refund = function(s, cost, stamp)
    if stamp == s[1] then s[2] = max(s[2] - cost, 0) end
  end,

  falls_to = function(s)
    return (s[1] + 1) * s.period
  end,
}
