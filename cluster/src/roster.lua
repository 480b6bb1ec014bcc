-- A node's heartbeat, and the operators' blocks. `now` is Redis's clock, in seconds.
local head, members, policies, blocks = unpack(KEYS)
local call = cjson.decode(ARGV[1])
local MEMBER_LASTS = 3

redis.call('HSETNX', head, 'epoch', call.epoch)
local reply = { epoch = redis.call('HGET', head, 'epoch') }

-- A block's value is its end. That of a lifted one is negative, and keeps a node that missed that from offering it again.
local is_changed = false
for network, seconds in pairs(call.blocks) do
  local last = math.abs(tonumber(redis.call('HGET', blocks, network) or 0))
  redis.call('HSET', blocks, network, seconds > 0 and now + seconds or -math.max(last, now + 60))
  is_changed = true
end
for network, seconds in pairs(call.offers) do
  is_changed = redis.call('HSETNX', blocks, network, now + seconds) == 1 or is_changed
end
reply.version = redis.call('HINCRBY', head, 'version', is_changed and 1 or 0)
if reply.version ~= call.version or reply.epoch ~= call.known_epoch then
  reply.blocks = {}
  local all = redis.call('HGETALL', blocks)
  for index = 1, #all, 2 do
    local ends = tonumber(all[index + 1])
    if math.abs(ends) <= now then
      redis.call('HDEL', blocks, all[index])
    else
      reply.blocks[all[index]] = math.max(ends - now, 0)
    end
  end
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
