-- Which task a worker gets. `given` has its name, its job format, its estimator, its paused tasks
-- and its room for more.

local function suits(task, formats, latest, estimators)
    local status, format, owner, estimator, holder, needs = unpack(redis.call(
        'HMGET', key_of(task), 'status', 'format', 'owner', 'estimator', 'holder:' .. task, 'needs:' .. task))
    if not is_open(status) then return true end  -- to be thrown away
    if given.format < tonumber(format) and tonumber(format) <= latest then return false end
    local paused_here = given.paused[job_of(task)]
    if paused_here then return task == paused_here end
    if holder ~= given.worker then
        if holder and formats[holder] then return false end
        -- A run stays with its own estimator while a worker has that, so that two never undo each other's work.
        if estimator and estimator ~= given.estimator and estimators[estimator] then return false end
    end
    return tonumber(needs or 0) <= (given.room[owner] or given.room_for_others)
end

-- What a worker needs to know of the task's job; nothing if that has ended.
local function lease(task)
    local key = key_of(task)
    local status, started, training, estimator, restarts, owner, assets = unpack(redis.call(
        'HMGET', key, 'status', 'started', 'training', 'estimator', 'restarts', 'owner', 'assets'))
    if not is_open(status) then return nil end
    -- What a lost attempt spent was not the job's fault, and nor was a run that must be replaced. But only the
    -- first restart gives it its time again, so that it ends however often the workers change.
    local begins = task == job_of(task) and not training
    local begins_again = training and estimator ~= given.estimator and tonumber(restarts or 0) == 0
    if (begins or begins_again) and not given.paused[job_of(task)] then redis.call('HSET', key, 'spent', 0) end
    tick(key, redis.call('ZADD', 'qp:leased', now + given.lease_seconds, task))
    redis.call('HSET', key, 'status', 'running', 'started', started or now, 'version', given.release)
    local job = redis.call(
        'HMGET', key, 'format', 'kind', 'request', 'owner', 'cache_scope', 'spent', 'training', 'estimator', 'restarts')
    for _, asset in ipairs(asset_keys(owner, assets)) do table.insert(job, redis.call('HGET', asset, 'text')) end
    return job
end

-- Leases the most deserving task that suits the worker.
local function claim()
    local formats, workers, estimators = warm_workers()
    local latest = given.format
    for _, format in pairs(formats) do latest = math.max(latest, format) end
    while true do
        local task, lane = first_task(function(each) return suits(each, formats, latest, estimators) end, {})
        if not task then return false end
        local scores = scores_of(lane)
        dequeue(task, lane)
        local job = lease(task)
        if job then return {task, lane, scores, workers, job} end
        release(job_of(task))
    end
end
