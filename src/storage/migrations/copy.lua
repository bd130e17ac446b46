-- Copies one page of a hash or a sorted set from format 1 to format 2, and returns the next cursor.
local ledger, from, to, floods = unpack(KEYS)
local name, scan, cursor = unpack(ARGV)
local DOMAIN_FLAG = 2 ^ 31

-- Another node has finished, and what it has deleted since must not come back.
if redis.call("HGET", ledger, "epoch") then
    return "0"
end

local next_cursor, page = unpack(redis.call(scan, from, cursor, "COUNT", 1000))
for at = 1, #page, 2 do
    local field, value = page[at], page[at + 1]
    -- A flood was a penalty on 0.0.0.0, under a flagged domain id and with its baseline as the rule.
    local is_flood = (name == "penalties" or name == "penalty-ends") and struct.unpack(">I4", field) >= DOMAIN_FLAG
    if is_flood and scan == "HSCAN" then
        local domain = struct.pack(">I4", struct.unpack(">I4", field) - DOMAIN_FLAG)
        redis.call("HSET", floods, domain, "o" .. domain .. value:sub(23))
    elseif scan == "HSCAN" then
        redis.call("HSET", to, field, value)
    elseif not is_flood then
        redis.call("ZADD", to, value, field)
    end
end

local lifetime_ms = redis.call("PTTL", from)
if lifetime_ms > 0 then
    redis.call("PEXPIRE", to, string.format("%d", lifetime_ms))
end
return next_cursor
