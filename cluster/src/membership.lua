-- A node's heartbeat, and the operators' blocks. `now` is Redis's clock, in seconds.
local head, members, policies, blocks, feed, expiries = unpack(KEYS)
local request = cjson.decode(ARGV[1])
local MEMBER_LASTS = 3

redis.call('HSETNX', head, 'epoch', request.epoch)
local reply = { epoch = redis.call('HGET', head, 'epoch') }

-- A block's value is its end. That of a lifted one is negative, and keeps a node that missed that from offering it again.
-- The feed has each network once, in the order of its last change.
local version = tonumber(redis.call('HGET', head, 'version') or 0)
local first_version = version
local function put(network, ends)
  version = version + 1
  redis.call('HSET', blocks, network, ends)
  redis.call('ZADD', feed, version, network)
  redis.call('ZADD', expiries, math.abs(ends), network)
end
local function end_of(network) return math.abs(tonumber(redis.call('HGET', blocks, network) or 0)) end

for network, seconds in pairs(request.blocks) do
  put(network, seconds > 0 and now + seconds or -math.max(end_of(network), now + 60))
end
for network, seconds in pairs(request.offers) do
  if end_of(network) <= now then put(network, now + seconds) end
end
if version > first_version then redis.call('HSET', head, 'version', version) end

-- After a failover the store may have lost its last writes, and be behind a node.
reply.has_forgotten = reply.epoch ~= request.known_epoch or request.version > first_version
reply.version = reply.has_forgotten and 0 or request.version
reply.blocks = {}
local news = redis.call('ZRANGEBYSCORE', feed, reply.version + 1, '+inf', 'WITHSCORES', 'LIMIT', 0, request.most)
for index = 1, #news, 2 do
  local ends = tonumber(redis.call('HGET', blocks, news[index]) or 0)
  if math.abs(ends) > now then reply.blocks[news[index]] = math.max(ends - now, 0) end
  reply.version = tonumber(news[index + 1])
end
reply.is_behind = #news > 0 and #news / 2 >= request.most

local expired = redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 1000)
if #expired > 0 then
  redis.call('HDEL', blocks, unpack(expired))
  redis.call('ZREM', feed, unpack(expired))
  redis.call('ZREM', expiries, unpack(expired))
end

if request.leaves then
  redis.call('HDEL', members, request.id)
  redis.call('HDEL', policies, request.id)
elseif request.heartbeat then
  if request.policy then redis.call('HSET', policies, request.id, request.policy) end
  request.heartbeat.at = now
  redis.call('HSET', members, request.id, cjson.encode(request.heartbeat))
  reply.members, reply.policies = {}, {}
  local all = redis.call('HGETALL', members)
  for index = 1, #all, 2 do
    local id, heartbeat = all[index], cjson.decode(all[index + 1])
    if heartbeat.at < now - MEMBER_LASTS then
      redis.call('HDEL', members, id)
      redis.call('HDEL', policies, id)
    else
      reply.members[id] = heartbeat
      if not request.known_policies[heartbeat.policy] and not reply.policies[heartbeat.policy] then
        reply.policies[heartbeat.policy] = redis.call('HGET', policies, id) or nil
      end
    end
  end
  reply.lacks_policy = redis.call('HEXISTS', policies, request.id) == 0
end
return cjson.encode(reply)
