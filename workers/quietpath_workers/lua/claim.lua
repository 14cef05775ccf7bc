-- Leases the most deserving task that this worker can take.

local formats, workers = warm_workers()
local earliest, latest = given.format, given.format
for _, format in pairs(formats) do earliest, latest = math.min(earliest, format), math.max(latest, format) end

-- Job formats 1 and 2 kept their tasks in qp:pending and qp:leases. A run that a worker of theirs began is left
-- to them while any is alive, since they could not read its state once we had written it.
local function adopt_earlier_tasks()
    local are_gone = earliest >= 3
    for _, source in ipairs(are_gone and {'qp:pending', 'qp:leases'} or {'qp:pending'}) do
        for _, task in ipairs(redis.call('ZRANGE', source, 0, -1)) do
            if are_gone or task == job_of(task) then
                redis.call('ZREM', source, task)
                local owner, created = unpack(redis.call('HMGET', key_of(task), 'owner', 'created'))
                if created then list_job(job_of(task), owner, created) end
                if owner then enqueue(task) end
            end
        end
    end
end

local function suits(task)
    local job = redis.call('HMGET', key_of(task), 'status', 'format', 'owner', 'holder:' .. task, 'needs:' .. task)
    local status, format, owner, holder, needs = unpack(job)
    if not is_open(status) then return true end  -- to be thrown away
    if given.format < tonumber(format) and tonumber(format) <= latest then return false end
    local paused_here = given.paused[job_of(task)]
    if paused_here then return task == paused_here end
    if holder and holder ~= given.worker and formats[holder] then return false end
    return tonumber(needs or 0) <= (given.room[owner] or given.room_for_others)
end

adopt_earlier_tasks()
while true do
    local task, lane = first_task(suits, {})
    if not task then return false end
    local scores = scores_of(lane)
    dequeue(task, lane)
    local key = key_of(task)
    if is_open(redis.call('HGET', key, 'status')) then
        local trains_afresh = task == job_of(task) and not given.paused[task]
        if trains_afresh and not redis.call('HGET', key, 'training') then
            redis.call('HSET', key, 'spent', 0)  -- what a lost attempt spent was not the job's fault
        end
        tick(key, redis.call('ZADD', 'qp:leased', now + given.lease_seconds, task))
        redis.call('HSET', key, 'status', 'running')
        redis.call('HSETNX', key, 'started', now)
        local job = redis.call('HMGET', key, 'format', 'kind', 'request', 'owner', 'cache_scope', 'spent', 'training')
        return {task, lane, scores, workers, unpack(job)}
    end
    release(job_of(task))
end
