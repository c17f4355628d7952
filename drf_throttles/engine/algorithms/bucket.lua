-- Twin of bucket.py. s = {when, used, part, when it was last written}
do
  local function drain(s, units, part)
    part = part + s[3]
    if part >= s.period then units, part = units + 1, part - s.period end
    if s[2] > units then s[2], s[3] = s[2] - units, part else s[2], s[3] = 0, 0 end
  end

  local function falls_to(s, level)
    local wait, rest = muldiv(s[2] - level - 1, s.period, s.limit)
    local last, over = divmod(rest + s.period - s[3], s.limit)
    return s[1] + min(wait + last + min(over, 1), FOREVER)
  end

  algorithms.b = {
    save = save,
    falls_to = falls_to,

    advance = function(s, now)
      local when, used, part = load(s.key)
      if not when or part >= s.period then when, used, part = now, 0, 0 end
      if when > now and when - now > max(s.period, MIN_LEAP) then return end
      s[1], s[2], s[3], s[4] = max(when, now), used, part, when
      if now > when then drain(s, muldiv(now - when, s.limit, s.period)) end
      return s[2]
    end,

    add = function(s, now, cost)
      s[2] = s[2] + cost
      return s[1], falls_to(s, 0)
    end,

    refund = function(s, cost, stamp, held)
      local gone, part = muldiv(max(s[4] - stamp, 0), s.limit, s.period)
      local left = held - gone
      if part > 0 then left, part = left - 1, s.period - part end
      if left >= cost then drain(s, cost, 0) elseif left >= 0 then drain(s, left, part) end
    end,
  }
end
