-- Accepts all of the jobs or none. ARGV[2] holds a batch's items. The requests follow, and then their assets.

-- Ids of expired jobs leave the list as new ones join it, and a few more, so that it catches up.
local EXTRA_PRUNED = 16

local function prune(list)
    for _, member in ipairs(redis.call('ZRANGE', list, 0, #given.jobs + EXTRA_PRUNED)) do
        if redis.call('EXISTS', key_of(string.match(member, '-(.*)'))) == 0 then redis.call('ZREM', list, member) end
    end
end

local earlier = given.memo_key and redis.call('GET', given.memo_key)
if earlier then return {'accepted', earlier, 0} end
if given.jobs[1] and redis.call('EXISTS', key_of(given.jobs[1].id)) == 1 then  -- only our reply was lost
    return {'accepted', given.memo, missing_turns()}
end

local own_open, list = 'qp:open:' .. given.owner, 'qp:list:' .. given.owner
local open = redis.call('SCARD', 'qp:open')
if open == 0 then redis.call('DEL', 'qp:reserved', own_open) end  -- in case a record was removed by hand
prune(list)

-- Among several keys, each may have half of the room that the others leave. So some is always left.
local own, free = redis.call('SCARD', own_open) + #given.jobs, given.max_queue - open - #given.jobs
if #given.jobs > 0 and free < 0 then return {'queue full'} end
if #given.jobs > 0 and given.shared and own > math.max(free, 1) then return {'share used'} end

local needed = given.bytes
for _, job in ipairs(given.jobs) do needed = needed + job.reserved end
local room = free_memory()
if needed > room then return {#given.jobs > 1 and needed / #given.jobs < room and 'too many' or 'redis full'} end

if #given.jobs > 0 then redis.call('PERSIST', list) end
for index, asset in ipairs(asset_keys(given.owner, given.assets)) do
    if redis.call('EXISTS', asset) == 0 then redis.call('HSET', asset, 'text', ARGV[2 + #given.jobs + index]) end
    redis.call('PERSIST', asset)
end
for index, job in ipairs(given.jobs) do
    local key, created = key_of(job.id), now + index / 1e6  -- which keeps a batch in order
    redis.call('HSET', key, 'format', given.format, 'version', given.release, 'kind', job.kind, 'request', ARGV[2 + index],
               'owner', given.owner, 'status', 'queued', 'created', created, 'reserved', job.reserved)
    for field, value in pairs(job.labels) do redis.call('HSET', key, field, value) end
    for _, asset in ipairs(asset_keys(given.owner, job.labels.assets)) do redis.call('HINCRBY', asset, 'open', 1) end
    redis.call('INCRBY', 'qp:reserved', job.reserved)
    redis.call('SADD', 'qp:open', job.id)
    redis.call('SADD', own_open, job.id)
    list_job(job.id, given.owner, created)
    enqueue(job.id)
end
if given.batch then
    local key = 'qp:batch:' .. given.batch
    redis.call('HSET', key, 'format', given.format, 'owner', given.owner, 'items', ARGV[2], 'open', #given.jobs)
    if #given.jobs == 0 then redis.call('EXPIRE', key, given.ttl) end
end
if given.memo_key then redis.call('SET', given.memo_key, given.memo, 'EX', given.ttl) end
return {'accepted', given.memo, missing_turns()}
