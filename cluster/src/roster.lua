-- A node's heartbeat, and the operators' blocks. `now` is Redis's clock, in seconds.
local head, members, policies, blocks, feed, expiries = unpack(KEYS)
local call = cjson.decode(ARGV[1])
local MEMBER_LASTS = 3

redis.call('HSETNX', head, 'epoch', call.epoch)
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

for network, seconds in pairs(call.blocks) do
  put(network, seconds > 0 and now + seconds or -math.max(end_of(network), now + 60))
end
for network, seconds in pairs(call.offers) do
  if end_of(network) <= now then put(network, now + seconds) end
end
if version > first_version then redis.call('HSET', head, 'version', version) end

-- After a failover the store may have lost its last writes, and be behind a node.
reply.has_forgotten = reply.epoch ~= call.known_epoch or call.version > first_version
reply.version = reply.has_forgotten and 0 or call.version
reply.blocks = {}
local news = redis.call('ZRANGEBYSCORE', feed, reply.version + 1, '+inf', 'WITHSCORES', 'LIMIT', 0, call.most)
for index = 1, #news, 2 do
  local ends = tonumber(redis.call('HGET', blocks, news[index]) or 0)
  if math.abs(ends) > now then reply.blocks[news[index]] = math.max(ends - now, 0) end
  reply.version = tonumber(news[index + 1])
end
reply.is_behind = #news > 0 and #news / 2 >= call.most

local expired = redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 1000)
if #expired > 0 then
  redis.call('HDEL', blocks, unpack(expired))
  redis.call('ZREM', feed, unpack(expired))
  redis.call('ZREM', expiries, unpack(expired))
end

if call.leaves then
  redis.call('HDEL', members, call.id)
  redis.call('HDEL', policies, call.id)
elseif call.beat then
  if call.policy then redis.call('HSET', policies, call.id, call.policy) end
  call.beat.at = now
  redis.call('HSET', members, call.id, cjson.encode(call.beat))
  reply.members, reply.policies = {}, {}
  local all = redis.call('HGETALL', members)
  for index = 1, #all, 2 do
    local id, beat = all[index], cjson.decode(all[index + 1])
    if beat.at < now - MEMBER_LASTS then
      redis.call('HDEL', members, id)
      redis.call('HDEL', policies, id)
    else
      reply.members[id] = beat
      if not call.known_policies[beat.policy] and not reply.policies[beat.policy] then
        reply.policies[beat.policy] = redis.call('HGET', policies, id) or nil
      end
    end
  end
  reply.lacks_policy = redis.call('HEXISTS', policies, call.id) == 0
end
return cjson.encode(reply)
