-- Replaces, changes or deletes one market. The keys are listed in market_records.py.
-- Fields and their values follow ARGV[1]. A change gives the version that it `expected`.

-- Past this many deleted names the lowest version is forgotten, and a new name begins above all that were.
local MOST_REMEMBERED = 1000

local key = 'qp:market:' .. given.owner .. ':' .. given.name
local kept, deleted = 'qp:markets:' .. given.owner, 'qp:markets-deleted:' .. given.owner

local function done(version)
    local memo = cjson.encode({format = given.format, fingerprint = given.fingerprint, version = version})
    if given.memo_key then redis.call('SET', given.memo_key, memo, 'EX', given.memo_seconds) end
    return {'done', memo}
end

local function lowest_deleted() return redis.call('ZRANGE', deleted, 0, 0, 'WITHSCORES') end

local function last_deleted_version()
    local may_be_forgotten = redis.call('ZCARD', deleted) >= MOST_REMEMBERED
    return tonumber(redis.call('ZSCORE', deleted, given.name) or may_be_forgotten and lowest_deleted()[2] or 0)
end

local earlier = given.memo_key and redis.call('GET', given.memo_key)
if earlier then return {'done', earlier} end

local format, version, size = unpack(redis.call('HMGET', key, 'format', 'version', 'size'))
if format and tonumber(format) > given.format then return {'later format'} end
version = tonumber(version)

if given.deletes then
    if not version then return {'absent'} end
    redis.call('UNLINK', key)
    redis.call('ZREM', kept, given.name)
    redis.call('ZADD', deleted, version, given.name)
    if redis.call('ZCARD', deleted) > MOST_REMEMBERED then redis.call('ZREM', deleted, lowest_deleted()[1]) end
    return done(version)
end

if given.expected and given.expected ~= version then return {'changed'} end
if not version and redis.call('ZCARD', kept) >= given.most_markets then return {'too many'} end
local growth = given.size - tonumber(size or 0)
if growth > 0 and growth > free_memory() then return {'redis full'} end

version = (version or last_deleted_version()) + 1
if not given.expected then redis.call('UNLINK', key) end
redis.call('HSET', key, 'format', given.format, 'version', version, 'size', given.size)
for index = 2, #ARGV, 2 do redis.call('HSET', key, ARGV[index], ARGV[index + 1]) end
for _, field in ipairs(given.removed) do redis.call('HDEL', key, field) end
redis.call('ZADD', kept, version, given.name)
return done(version)
