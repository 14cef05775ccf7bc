-- Ends a task's lease and stores its outcome, unless the job has ended. Fields and their values follow ARGV[1].
-- A change that was worked out from an older revision of the job is refused, and is worked out again.

local key = key_of(given.task)
local status, revision = unpack(redis.call('HMGET', key, 'status', 'revision'))
if is_open(status) and given.revision and given.revision ~= tonumber(revision or 0) then return false end

end_lease(given.task)
restore(given.lane, given.scores)
if is_open(status) then
    redis.call('HDEL', key, 'holder:' .. given.task, 'needs:' .. given.task)
    if #ARGV > 1 then redis.call('HSET', key, unpack(ARGV, 2)) end
    if given.revision then redis.call('HINCRBY', key, 'revision', 1) end
    for name, amount in pairs(given.counts) do redis.call('HINCRBYFLOAT', 'qp:counters', name, amount) end
    for _, task in ipairs(given.tasks) do enqueue(task) end
    if given.status then end_job(job_of(given.task), given.status) end
else
    release(job_of(given.task))
end
charge(given.lane, given.seconds)
remove_if_empty(given.lane)
return {is_open(status) and 1 or 0, missing_turns()}
