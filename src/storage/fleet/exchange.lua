-- Applies one node's batch, broadcasts what every node needs to know, and returns the totals of the batch's counters.
-- messages.rs describes the records. KEYS: ten fixed keys, a counter for each count record, and the counters to delete.
local feed, penalties, penalty_ends, solutions, visitors, tags, tag_ends, floods, last_batch, tripped = unpack(KEYS, 1, 10)
local batch, now = tonumber(ARGV[1]), tonumber(ARGV[2])
local max_penalties, max_visitors, max_tags = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local COUNTS, SPAN = ">dI4I4I4I4I4I4I4I4I4I4I4", ">ddc8d"
local LIFT_RETENTION, FEED_RETENTION_MS, TRIM_BATCH = 7 * 86400 * 1e6, 10000, 1000
local MAX_CLOCK_SKEW, redis_now = 5e6, redis.call("TIME")[1] * 1e6
local broadcast, totals, key_at = {}, {}, 10

-- A batch is sent again if its answer was lost. It must not count twice.
local is_repeat = batch > 0 and batch <= tonumber(redis.call("GET", last_batch) or 0)
if batch > 0 and not is_repeat then
    redis.call("SET", last_batch, ARGV[1], "EX", 3600)
end

local function count(record)
    key_at = key_at + 1
    local bucket_micros, limit, newest, at = struct.unpack(">dI4d", record, 30)
    local stored = redis.call("GET", KEYS[key_at])
    local empty = { newest, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
    local window = stored and { struct.unpack(COUNTS, stored) } or empty
    -- A window from a clock that is far ahead would shut out every other node's counts, so Redis's clock decides.
    local tolerance = 11 * bucket_micros + MAX_CLOCK_SKEW
    local stored_offset, record_offset = window[1] * bucket_micros - redis_now, newest * bucket_micros - redis_now
    if record_offset > tolerance and math.abs(stored_offset) <= tolerance then
        return
    elseif stored_offset > tolerance and math.abs(record_offset) <= tolerance then
        window = empty
    end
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
    -- A counter under its limit changes no verdict, so only the nodes that add to it need its total.
    table.insert(total >= limit and broadcast or totals, record:sub(1, 41) .. packed)
    if total >= limit then
        -- A node that joins later reads these as empty counters, and then asks for their totals.
        redis.call("ZADD", tripped, (window[1] + 11) * bucket_micros, record:sub(1, 41) .. string.rep("\0", #packed))
    end
end

-- Merges two versions of a span of time that can be lifted by hand: a penalty or a flood. The span starts at `at`.
local function merge_span(record, stored, at)
    local since, ends, detail, lifted_at = struct.unpack(SPAN, record, at)
    local is_lift = lifted_at > 0
    if stored then
        local old_since, old_ends, old_detail, old_lifted_at = struct.unpack(SPAN, stored, at)
        is_lift = lifted_at > old_lifted_at
        -- A lift cancels only what was set before it, but a clock that was ahead has dated this span in the future.
        if is_lift and old_since > now + MAX_CLOCK_SKEW then
            lifted_at = old_since
        end
        lifted_at = math.max(lifted_at, old_lifted_at)
        if old_since > lifted_at and (old_ends >= ends or since <= lifted_at) then
            since, ends, detail = old_since, old_ends, old_detail
        end
    end
    local merged = record:sub(1, at - 1) .. struct.pack(SPAN, since, since > lifted_at and ends or 0, detail, lifted_at)
    return merged, is_lift, math.max(ends, lifted_at + LIFT_RETENTION)
end

local function penalise(record)
    local client = record:sub(2, 22)
    local stored = redis.call("HGET", penalties, client)
    local merged, is_lift, keep_until = merge_span(record, stored, 23)
    if merged ~= stored then
        redis.call("HSET", penalties, client, merged)
        redis.call("ZADD", penalty_ends, keep_until, client)
        table.insert(broadcast, (is_lift and "f" or "p") .. merged:sub(2))
    end
end

local function flood(record)
    local domain = record:sub(2, 5)
    local stored = redis.call("HGET", floods, domain)
    local merged = merge_span(record, stored, 6)
    if merged ~= stored then
        redis.call("HSET", floods, domain, merged)
        table.insert(broadcast, merged)
    end
end

local function spend(record)
    redis.call("ZADD", solutions, (struct.unpack(">d", record, 18)), record)
    redis.call("EXPIRE", solutions, 3600)
    table.insert(broadcast, record)
end

local function remember(record)
    local ends = struct.unpack(">d", record, 18)
    if redis.call("ZADD", visitors, ends, record) > 0 then
        local lifetime_ms = math.ceil((ends - now) / 1000)
        if lifetime_ms > math.max(redis.call("PTTL", visitors), 0) then
            redis.call("PEXPIRE", visitors, string.format("%d", lifetime_ms))
        end
        table.insert(broadcast, record)
    end
end

-- The version that ends last wins. A record that ends at zero deletes a tag that was set no later than it.
local function tag(record)
    local id = record:sub(42)
    local stored = redis.call("HGET", tags, id)
    local since, ends = struct.unpack(">dd", record, 2)
    local old_since, old_ends = 0, 0
    if stored then
        old_since, old_ends = struct.unpack(">dd", stored, 2)
    end
    if ends == 0 and old_since <= since then
        redis.call("HDEL", tags, id)
        redis.call("ZREM", tag_ends, id)
    elseif ends > old_ends then
        redis.call("HSET", tags, id, record)
        redis.call("ZADD", tag_ends, ends, id)
    else
        return
    end
    table.insert(broadcast, record)
end

-- Each node keeps the values of limiters with `distinct`, so Redis only passes them on.
local function pass_on(record)
    table.insert(broadcast, record)
end

-- Deletes the fields of `hash` that have ended, and all but the `max` that end last.
local function trim(hash, ends, max)
    local excess = math.max(redis.call("ZCOUNT", ends, 0, now), redis.call("ZCARD", ends) - max)
    local ended = redis.call("ZPOPMIN", ends, math.min(excess, TRIM_BATCH + #broadcast))
    for at = 1, #ended, 2 do
        redis.call("HDEL", hash, ended[at])
    end
end

local handlers = { c = count, p = penalise, t = spend, v = remember, g = tag, o = flood, d = pass_on }
for at = 6, #ARGV do
    handlers[ARGV[at]:sub(1, 1)](ARGV[at])
end
for at = key_at + 1, #KEYS do
    redis.call("DEL", KEYS[at])
end

if #broadcast > 0 then
    local oldest = redis_now / 1000 - FEED_RETENTION_MS
    redis.call("XADD", feed, "MINID", oldest, "*", "news", table.concat(broadcast))
    redis.call("PEXPIRE", feed, FEED_RETENTION_MS)
    redis.call("ZREMRANGEBYSCORE", solutions, 0, now)
    redis.call("ZREMRANGEBYSCORE", visitors, 0, now)
    redis.call("ZREMRANGEBYRANK", visitors, 0, -max_visitors - 1)
    redis.call("ZREMRANGEBYSCORE", tripped, 0, now)
    redis.call("ZREMRANGEBYRANK", tripped, 0, -max_penalties)
    trim(penalties, penalty_ends, max_penalties)
    trim(tags, tag_ends, max_tags)
end
return table.concat(totals)
