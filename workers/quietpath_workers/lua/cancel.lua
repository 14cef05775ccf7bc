-- Cancels those of the jobs that are still open. A worker drops their other tasks when it meets them.

for _, id in ipairs(given.ids) do
    if is_open(redis.call('HGET', key_of(id), 'status')) then
        dequeue(id, (lane_of(id)))
        end_job(id, 'cancelled')
    end
end
