-- For wrk: the clients of everyday.py. The arguments are a seed, CLIENTS, REGULARS and SHARE_OF_REGULARS.
local clients, regulars, share

function init(arguments)
    math.randomseed(tonumber(arguments[1]))
    clients, regulars, share = tonumber(arguments[2]), tonumber(arguments[3]), tonumber(arguments[4])
end

function request()
    local number = math.random(math.random() < share and regulars or clients)
    wrk.headers["X-Forwarded-For"] = string.format("100.64.%d.%d", math.floor(number / 256), number % 256)
    return wrk.format()
end
