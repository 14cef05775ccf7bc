-- What every script knows of jobs and workers. The keys are listed in records.py.

local given = cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6

-- Heartbeats come more often than this. A longer silence is an outage or a death, and nobody worked in it.
local LONGEST_TICK = 1
-- The last tenth of maxmemory is left for the state of running jobs, and for rq.
local USABLE_MEMORY = 0.9

local function job_of(task) return string.match(task, '^[^:]+') end
local function key_of(task) return 'qp:job:' .. job_of(task) end
local function is_open(status) return status == 'queued' or status == 'running' end

-- The job format of each warm worker by name, their number, and the set of their estimators' fingerprints.
-- A worker is named FORMAT:ESTIMATOR:ID.
local function warm_workers()
    local formats, count, estimators = {}, 0, {}
    for _, name in ipairs(redis.call('ZRANGEBYSCORE', 'qp:workers', now, '+inf')) do
        formats[name], count = tonumber(string.match(name, '^(%d+):') or 0), count + 1
        local estimator = string.match(name, '^%d+:(%w+):')
        if estimator then estimators[estimator] = true end
    end
    return formats, count, estimators
end

-- Brings `spent` up to now: the seconds in which some worker was on the job. Then counts a worker on or off.
local function tick(key, change)
    local working, ticked = unpack(redis.call('HMGET', key, 'working', 'ticked'))
    working = tonumber(working or 0)
    if working > 0 then
        redis.call('HINCRBYFLOAT', key, 'spent', math.max(math.min(now - ticked, LONGEST_TICK), 0))
    end
    redis.call('HSET', key, 'working', math.max(working + change, 0), 'ticked', now)
end

local function end_lease(task)
    local key = key_of(task)
    if redis.call('ZREM', 'qp:leased', task) == 1 and is_open(redis.call('HGET', key, 'status')) then
        tick(key, -1)
    end
end

-- Bytes that may still be promised to new jobs. Without INFO, Redis's own refusal is the only guard.
local function free_memory()
    local info = redis.pcall('INFO', 'memory')
    local most = type(info) == 'string' and tonumber(string.match(info, '\nmaxmemory:(%d+)')) or 0
    if most == 0 then return math.huge end
    local used = tonumber(string.match(info, '\nused_memory:(%d+)'))
    return USABLE_MEMORY * most - used - tonumber(redis.call('GET', 'qp:reserved') or 0)
end

-- Members sort as text, so the time has a fixed width.
local function list_job(id, owner, created)
    redis.call('ZADD', 'qp:list:' .. owner, 0, string.format('%017.6f-%s', created, id))
end

-- The keys of the assets of a job's market, in order.
local function asset_keys(owner, digests)
    local keys = {}
    for digest in string.gmatch(digests or '', '%x+') do table.insert(keys, 'qp:asset:' .. owner .. ':' .. digest) end
    return keys
end

-- What several jobs share is kept while any is open, and then for as long as the last one's result.
local function let_go_of(key)
    if redis.call('HINCRBY', key, 'open', -1) <= 0 then redis.call('EXPIRE', key, given.ttl) end
end

-- Gives back what a job held while it was open. A repeat does nothing.
local function release(id)
    local key = key_of(id)
    redis.call('SREM', 'qp:open', id)
    local owner, batch, reserved, assets = unpack(redis.call('HMGET', key, 'owner', 'batch', 'reserved', 'assets'))
    if not reserved then return end
    redis.call('HDEL', key, 'reserved')
    redis.call('DECRBY', 'qp:reserved', reserved)
    redis.call('SREM', 'qp:open:' .. owner, id)
    if redis.call('EXISTS', 'qp:open:' .. owner) == 0 then
        local longest = math.max(given.ttl, redis.call('TTL', 'qp:list:' .. owner))
        redis.call('EXPIRE', 'qp:list:' .. owner, longest)
    end
    if batch then let_go_of('qp:batch:' .. batch) end
    for _, asset in ipairs(asset_keys(owner, assets)) do let_go_of(asset) end
end

local KEPT_FIELDS = {
    format = true, version = true, kind = true, request = true, assets = true, owner = true, status = true,
    reference = true, created = true, started = true, ended = true, result = true, error = true,
}

local function end_job(id, status)
    local key = key_of(id)
    release(id)
    redis.call('HSET', key, 'status', status, 'ended', now)
    local unwanted = {}
    for _, field in ipairs(redis.call('HKEYS', key)) do
        if not KEPT_FIELDS[field] then table.insert(unwanted, field) end
    end
    if unwanted[1] then redis.call('HDEL', key, unpack(unwanted)) end
    redis.call('EXPIRE', key, given.ttl)
    redis.call('HINCRBYFLOAT', 'qp:counters', 'jobs:' .. status, 1)
    redis.pcall('PUBLISH', 'qp:ended', id)  -- optional, since those who wait also poll
end
