-- Renews a worker's presence, and its lease if it has one.

redis.call('ZADD', 'qp:workers', now + given.lease_seconds, given.worker)
if given.task then
    local key = key_of(given.task)
    redis.call('ZADD', 'qp:leased', 'XX', now + given.lease_seconds, given.task)
    if is_open(redis.call('HGET', key, 'status')) then tick(key, 0) end
end
