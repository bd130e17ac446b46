-- Takes in one node's batch, publishes what concerns every node, and gives the totals of its counters.
-- news.rs describes the records. KEYS: six fixed ones, a counter for each count, and then counters to delete.
local feed, penalties, penalty_ends, solutions, tripped, last_batch = unpack(KEYS, 1, 6)
local batch, now, most_penalties = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local COUNTS, PENALTY = ">dI4I4I4I4I4I4I4I4I4I4I4", ">ddc8d"
local PARDON_KEPT, FEED_KEPT_MS, TRIMMED = 7 * 86400 * 1e6, 10000, 1000
local news, totals, key_at = {}, {}, 6

-- A batch is sent again if its answer was lost. It must not count twice.
local is_repeat = batch > 0 and batch <= tonumber(redis.call("GET", last_batch) or 0)
if batch > 0 and not is_repeat then
    redis.call("SET", last_batch, ARGV[1], "EX", 3600)
end

local function count(record)
    key_at = key_at + 1
    local bucket_micros, limit, newest, at = struct.unpack(">dI4d", record, 30)
    local stored = redis.call("GET", KEYS[key_at])
    local window = stored and { struct.unpack(COUNTS, stored) } or { newest, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
    local lead = newest - window[1]
    if lead > 0 then
        for slot = 12, 2, -1 do
            window[slot] = slot - lead >= 2 and window[slot - lead] or 0
        end
        window[1], lead = newest, 0
    end
    while at <= #record and not is_repeat do
        local age, added, at_least
        age, added, at_least, at = struct.unpack(">BI4I4", record, at)
        local slot = 2 + age - lead
        if slot <= 12 then
            window[slot] = math.min(math.max(window[slot] + added, at_least), 0xFFFFFFFF)
        end
    end
    local packed, total = struct.pack(COUNTS, unpack(window, 1, 12)), 0
    redis.call("SET", KEYS[key_at], packed, "PX", math.ceil(bucket_micros * 11 / 1000))
    for slot = 2, 12 do
        total = total + window[slot]
    end
    -- Under its limit a counter changes no verdict, so only those who count it need to know.
    table.insert(total >= limit and news or totals, record:sub(1, 41) .. packed)
    if total >= limit then
        -- A node that joins later reads these as empty counters, and then asks for their totals.
        redis.call("ZADD", tripped, (window[1] + 11) * bucket_micros, record:sub(1, 41) .. string.rep("\0", #packed))
    end
end

local function penalise(record)
    local client = record:sub(2, 22)
    local since, ends, rule, pardoned = struct.unpack(PENALTY, record, 23)
    local stored = redis.call("HGET", penalties, client)
    local is_pardon = pardoned > 0
    if stored then
        local old_since, old_ends, old_rule, old_pardoned = struct.unpack(PENALTY, stored, 23)
        is_pardon = pardoned > old_pardoned
        pardoned = math.max(pardoned, old_pardoned)
        if old_since > pardoned and (old_ends >= ends or since <= pardoned) then
            since, ends, rule = old_since, old_ends, old_rule
        end
    end
    local merged = client .. struct.pack(PENALTY, since, since > pardoned and ends or 0, rule, pardoned)
    if "p" .. merged ~= stored then
        redis.call("HSET", penalties, client, "p" .. merged)
        redis.call("ZADD", penalty_ends, math.max(ends, pardoned + PARDON_KEPT), client)
        table.insert(news, (is_pardon and "f" or "p") .. merged)
    end
end

local function spend(record)
    redis.call("ZADD", solutions, (struct.unpack(">d", record, 18)), record)
    redis.call("EXPIRE", solutions, 3600)
    table.insert(news, record)
end

local handlers = { c = count, p = penalise, t = spend }
for at = 4, #ARGV do
    handlers[ARGV[at]:sub(1, 1)](ARGV[at])
end
for at = key_at + 1, #KEYS do
    redis.call("DEL", KEYS[at])
end

if #news > 0 then
    local oldest = redis.call("TIME")[1] * 1000 - FEED_KEPT_MS
    redis.call("XADD", feed, "MINID", oldest, "*", "news", table.concat(news))
    redis.call("PEXPIRE", feed, FEED_KEPT_MS)
    redis.call("ZREMRANGEBYSCORE", solutions, 0, now)
    redis.call("ZREMRANGEBYSCORE", tripped, 0, now)
    redis.call("ZREMRANGEBYRANK", tripped, 0, -most_penalties)
    local excess = math.max(redis.call("ZCOUNT", penalty_ends, 0, now), redis.call("ZCARD", penalty_ends) - most_penalties)
    local ended = redis.call("ZPOPMIN", penalty_ends, math.min(excess, TRIMMED + #news))
    for at = 1, #ended, 2 do
        redis.call("HDEL", penalties, ended[at])
    end
end
return table.concat(totals)
