-- Adds jobs that were stored before there were lists to those of their owners.

for _, id in ipairs(given.ids) do
    local owner, created = unpack(redis.call('HMGET', key_of(id), 'owner', 'created'))
    if owner then list_job(id, owner, created or 0) end
end
if given.mark then redis.call('SET', given.mark, 1) end
