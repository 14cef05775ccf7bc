-- Fair shares of the workers' time: start-time fair queueing on a tree.
--
--     qp:share                     the keys that have tasks waiting
--     qp:share/KEY                 `alone` for a key's single requests, and `batches`
--     qp:share/KEY/KIND            its lanes: one for each batch, and one for each size of single request
--     qp:share/KEY/KIND/LANE       the tasks, by when their job was created
--
-- Above the lanes, a member's score is the seconds of work that it has had, and the least goes next.
-- A newcomer starts level with the least. So it waits for little, and idleness earns no credit.

local ROOT, DEPTH = 'qp:share', 3
-- A single request is in lane 0 until it has had a turn, and in lane 1 until it has had this many seconds.
-- Each further lane holds as many times more. So jobs of a size finish in order, and none waits for a far longer.
local LANE_GROWTH = 8

local function lane_of(task)
    local job = redis.call('HMGET', key_of(task), 'owner', 'batch', 'spent', 'created')
    local owner, batch, spent, created = unpack(job)
    if batch then return {owner, 'batches', batch}, created end
    local size = spent and math.floor(math.log(math.max(tonumber(spent), 1)) / math.log(LANE_GROWTH)) + 1 or 0
    return {owner, 'alone', tostring(size)}, created or 0
end

local function node_of(lane, depth) return table.concat({ROOT, unpack(lane, 1, depth)}, '/') end
local function least_score(node) return tonumber(redis.call('ZRANGE', node, 0, 0, 'WITHSCORES')[2] or 0) end

local function enqueue(task)
    local lane, created = lane_of(task)
    for depth, name in ipairs(lane) do
        local node = node_of(lane, depth - 1)
        redis.call('ZADD', node, 'NX', least_score(node), name)
    end
    redis.call('INCRBY', 'qp:waiting', redis.call('ZADD', node_of(lane, DEPTH), created, task))
end

local function remove_if_empty(lane)
    for depth = #lane, 1, -1 do
        if redis.call('EXISTS', node_of(lane, depth)) == 1 then return end
        redis.call('ZREM', node_of(lane, depth - 1), lane[depth])
    end
end

local function dequeue(task, lane)
    redis.call('DECRBY', 'qp:waiting', redis.call('ZREM', node_of(lane, DEPTH), task))
    remove_if_empty(lane)
end

-- A lane leaves the tree while its only task is worked on. With its scores, it comes back where it was.
local function scores_of(lane)
    local scores = {}
    for depth, name in ipairs(lane) do scores[depth] = redis.call('ZSCORE', node_of(lane, depth - 1), name) end
    return scores
end

local function restore(lane, scores)
    for depth, name in ipairs(lane) do
        local node = node_of(lane, depth - 1)
        if not redis.call('ZSCORE', node, name) then
            redis.call('ZADD', node, math.min(tonumber(scores[depth]), least_score(node)), name)
        end
    end
end

local function charge(lane, seconds)
    for depth, name in ipairs(lane) do redis.call('ZINCRBY', node_of(lane, depth - 1), seconds, name) end
end

-- Those that were passed over could not use the time, and must not save it up: newcomers start level with them.
local function level_those_before(node, rank)
    if rank == 0 then return end
    local ahead = redis.call('ZRANGE', node, 0, rank, 'WITHSCORES')
    for i = 1, #ahead - 2, 2 do redis.call('ZADD', node, ahead[#ahead], ahead[i]) end
end

-- The first task that `suits`, and its lane.
local function first_task(suits, lane)
    local node = node_of(lane, #lane)
    for rank = 0, math.huge do
        local name = redis.call('ZRANGE', node, rank, rank)[1]
        if not name then return nil end
        if #lane < DEPTH then
            local below = {unpack(lane)}
            table.insert(below, name)
            local task, its_lane = first_task(suits, below)
            if task then
                level_those_before(node, rank)
                return task, its_lane
            end
        elseif suits(name) then
            return name, lane
        end
    end
end

-- How many turns to put on rq, so that no worker sleeps while a task waits.
local function missing_turns()
    local _, workers = warm_workers()
    local waiting = tonumber(redis.call('GET', 'qp:waiting') or 0)
    return math.min(waiting, math.max(workers, 1)) - redis.call('LLEN', given.turns)
end
