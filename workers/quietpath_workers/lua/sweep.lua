-- Puts back the tasks of dead workers. Returns those that have killed too many, and the turns that are missing.

local SWEEP_MILLISECONDS = 900  -- one supervisor does it for all
-- After an outage every lease looks expired, so the living get time to renew theirs first.
local OUTAGE_SECONDS, GRACE_SECONDS = 2.5, 2

if not redis.call('SET', 'qp:sweeping', 1, 'PX', SWEEP_MILLISECONDS, 'NX') then return false end
local was_away = now - tonumber(redis.call('SET', 'qp:swept-at', now, 'GET') or 0) > OUTAGE_SECONDS
redis.call('ZREMRANGEBYSCORE', 'qp:workers', '-inf', now)

-- A store of job format 1 has its tasks under these keys.
for _, source in ipairs({'qp:pending', 'qp:leases'}) do
    for _, task in ipairs(redis.call('ZRANGE', source, 0, -1)) do
        redis.call('ZREM', source, task)
        if redis.call('EXISTS', key_of(task)) == 1 then enqueue(task) end
    end
end

local doomed = {}
for _, task in ipairs(redis.call('ZRANGEBYSCORE', 'qp:leased', '-inf', now)) do
    local key = key_of(task)
    if was_away then
        redis.call('ZADD', 'qp:leased', now + GRACE_SECONDS, task)
    elseif not is_open(redis.call('HGET', key, 'status')) then
        end_lease(task)
        release(job_of(task))
    elseif redis.call('HINCRBY', key, 'deaths:' .. task, 1) >= given.most_deaths then
        table.insert(doomed, task)
    else
        end_lease(task)
        enqueue(task)
        redis.call('HINCRBYFLOAT', 'qp:counters', 'retries', 1)
    end
end
return {doomed, missing_turns()}
