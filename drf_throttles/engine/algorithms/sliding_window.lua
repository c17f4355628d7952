-- Twin of sliding_window.py. s = {window number, previous, current}
algorithms.w = {
  save = save,

  advance = function(s, now)
    local window = divmod(now, s.period)
    local stored, previous, current = load(s.key)
    if not stored or window > stored + 1 then
      stored, previous, current = window, 0, 0
    elseif window > stored then
      stored, previous, current = window, current, 0
    elseif window < stored and stored * s.period - now > max(s.period, MIN_LEAP) then
      return
    end
    s[1], s[2], s[3] = stored, previous, current
    local share, rest = muldiv(previous, min((stored + 1) * s.period - now, s.period), s.period)
    return current + share + min(rest, 1)
  end,

  add = function(s, now, cost)
    s[3] = s[3] + cost
    return s[1], (s[1] + 2) * s.period
  end,

  refund = function(s, cost, stamp)
    if stamp == s[1] then
      s[3] = max(s[3] - cost, 0)
    elseif stamp == s[1] - 1 then
      s[2] = max(s[2] - cost, 0)
    end
  end,

  falls_to = function(s, level)
    if s[3] <= level then
      return (s[1] + 1) * s.period - muldiv(level - s[3], s.period, s[2])
    end
    return (s[1] + 2) * s.period - muldiv(level, s.period, s[3])
  end,
}
