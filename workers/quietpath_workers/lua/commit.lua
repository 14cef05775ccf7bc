-- Ends a task's lease and stores its outcome, unless the job has ended. Fields and their values follow ARGV[1].
-- A change that was worked out from an older revision of the job is refused, and is worked out again.
-- A worker that gives its name claims its next task in the same step.

local key = key_of(given.task)
local status, revision = unpack(redis.call('HMGET', key, 'status', 'revision'))
local was_open = is_open(status)
if was_open and given.revision and given.revision ~= tonumber(revision or 0) then return false end

local function store_outcome()
    if #ARGV > 1 then redis.call('HSET', key, unpack(ARGV, 2)) end
    for name, amount in pairs(given.counts) do redis.call('HINCRBYFLOAT', 'qp:counters', name, amount) end
end

restore(given.lane, given.scores)
if not was_open then
    end_lease(given.task)
    release(job_of(given.task))
elseif given.status then  -- an ended job keeps no count of time, no holder and no revision
    redis.call('ZREM', 'qp:leased', given.task)
    store_outcome()
    end_job(job_of(given.task), given.status)
else
    end_lease(given.task)
    redis.call('HDEL', key, 'holder:' .. given.task, 'needs:' .. given.task)
    store_outcome()
    if given.revision then redis.call('HINCRBY', key, 'revision', 1) end
    for _, task in ipairs(given.tasks) do enqueue(task) end
end
charge(given.lane, given.seconds)
remove_if_empty(given.lane)
return {was_open and 1 or 0, given.tasks[1] and missing_turns() or 0, given.worker and claim() or false}
