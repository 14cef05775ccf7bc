-- What stands in a job's way: the commands that this user is denied, a lack of memory, or of workers.

local denied = {}
for _, command in ipairs(given.commands) do
    if not redis.acl_check_cmd(unpack(command)) then table.insert(denied, table.concat(command, ' ')) end
end
if #denied > 0 then return {denied, 0, 0} end

redis.call('SET', 'qp:probe', 1, 'EX', 1)  -- a server that cannot save, or lacks replicas, refuses writes
local workers = 0
for _, format in pairs((warm_workers())) do workers = workers + (format >= given.format and 1 or 0) end
return {denied, free_memory() >= given.bytes and 1 or 0, workers}
