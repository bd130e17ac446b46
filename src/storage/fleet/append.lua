-- Adds entries to the ledger, unless it has changed since the caller read it.
-- ARGV: the epoch and the revision that were read, the names as JSON, and then each name and its entry.
local ledger = KEYS[1]
local known = redis.call("HMGET", ledger, "epoch", "revision")
if known[1] ~= ARGV[1] or (known[2] or "0") ~= ARGV[2] then
    return 0
end
for at = 4, #ARGV, 2 do
    redis.call("HSET", ledger, "entry:" .. ARGV[at], ARGV[at + 1])
end
local revision = redis.call("HINCRBY", ledger, "revision", 1)
redis.call("HSET", ledger, "log:" .. revision, ARGV[3])
redis.call("HDEL", ledger, "log:" .. (revision - 100))
return 1
