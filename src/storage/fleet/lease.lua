-- Takes or extends a lease, unless another node holds it. ARGV: the node, and the milliseconds, or 0 to release it.
local holder = redis.call("GET", KEYS[1])
if holder and holder ~= ARGV[1] then
    return 0
elseif ARGV[2] == "0" then
    redis.call("DEL", KEYS[1])
else
    redis.call("SET", KEYS[1], ARGV[1], "PX", ARGV[2])
end
return 1
