-- One node's exchange with one shard: takes its reports, and gives those keys' global usage and what else it must know.
-- `now` is Redis's clock, in seconds. Each key's state lies under `head`'s name, and so in the same slot.
local head, feed, expiries, alive, near_caps = unpack(KEYS)
local node, epoch, cursor, most, reports = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]), cjson.decode(ARGV[5])

local NODE_LASTS, CAP_LASTS, NEWS_LASTS = 3, 3600, 10
local BUSY, STARVED = 1, 2

local function state_of(key) return head .. ':' .. key end
local function milliseconds(seconds) return string.format('%d', math.min(seconds, 4e7) * 1000 + 1) end

-- A new epoch tells the nodes that the shard was emptied.
redis.call('HSETNX', head, 'epoch', epoch)
local known = redis.call('HGET', head, 'epoch')
if known ~= ARGV[6] then cursor = '0' end

-- The feed has each key once, in the order of its last news.
local sequence = tonumber(redis.call('HGET', head, 'sequence') or 0)
local first_sequence = sequence
local function announce(key, lasts)
  sequence = sequence + 1
  redis.call('ZADD', feed, string.format('%d', sequence), key)
  if lasts then redis.call('ZADD', expiries, now + lasts, key) end
end

local is_new_node = redis.call('ZADD', alive, now, node)
if redis.call('ZREMRANGEBYSCORE', alive, '-inf', now - NODE_LASTS) > 0 then
  for _, key in ipairs(redis.call('SMEMBERS', near_caps)) do announce(key) end
end
local living
local function is_alive(other)
  if not living then
    living = {}
    for _, each in ipairs(redis.call('ZRANGE', alive, 0, -1)) do living[each] = true end
  end
  return living[other]
end

local BUCKET = '<dddddddd'

-- The bucket as it is now. `spare` is for how long it has been full.
local function read_bucket(key)
  local packed = redis.call('GET', state_of(key))
  if not packed then return { debt = 0, demand = 0, spare = math.huge, over_until = 0, blocked_until = 0, told_at = 0 } end
  local at, debt, rate, burst, demand, over_until, blocked_until, told_at = struct.unpack(BUCKET, packed)
  local age = math.max(now - at, 0)
  return {
    debt = math.max(debt - rate * age, 0), spare = rate > 0 and math.max(age - debt / rate, 0) or 0, rate = rate,
    burst = burst, demand = demand * math.exp(-age), over_until = over_until, blocked_until = blocked_until, told_at = told_at,
  }
end

local function bucket_usage(key, bucket)
  return {
    key = key, debt = bucket.debt, demand = bucket.demand, over = math.max(bucket.over_until - now, 0),
    blocked = math.max(bucket.blocked_until - now, 0),
  }
end

local function spend(report)
  local bucket = read_bucket(report.key)
  -- As after a reload on one node: a lowered limit is spent, and no more.
  if bucket.burst and report.burst < bucket.burst then bucket.debt = math.min(bucket.debt, report.burst) end
  -- What was spent while the bucket stood full has partly refilled already.
  local refilled = report.slow and 0 or report.rate * math.min(bucket.spare, report.span)
  local before = bucket.debt
  bucket.debt = math.max(bucket.debt + math.max(report.spent - refilled, 0), report.floor)
  -- An overshoot is paid back, but only up to one more burst or a second's worth, since nothing passes meanwhile.
  if report.rate > 0 and not report.slow then
    bucket.debt = math.min(bucket.debt, math.max(report.burst + report.rate, 2 * report.burst))
  end
  bucket.demand = bucket.demand + report.wanted
  bucket.over_until = math.max(bucket.over_until, now + report.over)
  local is_blocking = report.blocked > 0 and bucket.blocked_until <= now
  if is_blocking then bucket.blocked_until = now + report.blocked end

  local lasts = math.max(report.rate > 0 and bucket.debt / report.rate or 0, bucket.blocked_until - now) + report.keep
  -- The nodes that have kept quiet about it have at most half of the limit between them.
  local is_near = bucket.demand >= 0.35 * report.rate or bucket.debt >= report.burst / 4
  local is_due = now >= bucket.told_at + 1 or report.floor > before
  local is_news = report.slow and bucket.debt > before or not report.slow and is_near and is_due
  if is_news or is_blocking then
    bucket.told_at = now
    announce(report.key, lasts)
  end
  local packed = struct.pack(BUCKET, now, bucket.debt, report.rate, report.burst, bucket.demand, bucket.over_until,
    bucket.blocked_until, bucket.told_at)
  redis.call('SET', state_of(report.key), packed, 'PX', milliseconds(lasts))
  return bucket_usage(report.key, bucket)
end

-- A cap is a hash of `cap`, and for each node four times its open count plus its marks.
local function read_cap(key)
  local usage, own, fields = { key = key, cap = 1, open = 0, busy = 0, starved = 0 }, 0, redis.call('HGETALL', state_of(key))
  for index = 1, #fields, 2 do
    local field, value = fields[index], tonumber(fields[index + 1])
    if field == 'cap' then
      usage.cap = value
    elseif field == node then
      own = math.floor(value / 4)
    elseif is_alive(field) then
      usage.open = usage.open + math.floor(value / 4)
      usage.busy = usage.busy + value % 2
      usage.starved = usage.starved + math.floor(value / 2) % 2
    else
      redis.call('HDEL', state_of(key), field)
    end
  end
  local is_near = 4 * (usage.open + own) >= usage.cap
  if not is_near then usage.open, usage.busy, usage.starved = 0, 0, 0 end
  usage.open = math.min(usage.open, 2e9)
  return usage, is_near
end

local function hold(report)
  local state, value = state_of(report.key), 4 * report.open + (report.busy and BUSY or 0) + (report.starved and STARVED or 0)
  redis.call('HSET', state, 'cap', string.format('%d', report.cap), node, string.format('%d', value))
  if value == 0 then redis.call('HDEL', state, node) end
  local usage, is_near = read_cap(report.key)
  redis.call('EXPIRE', state, redis.call('HLEN', state) > 1 and CAP_LASTS or NEWS_LASTS)
  if is_near then
    redis.call('SADD', near_caps, report.key)
    announce(report.key, CAP_LASTS)
  elseif redis.call('SREM', near_caps, report.key) == 1 then
    announce(report.key, NEWS_LASTS)
  end
  return usage
end

local usages, answered = {}, {}
for _, report in ipairs(reports) do
  usages[#usages + 1] = report.kind == 'cap' and hold(report) or spend(report)
  answered[report.key] = true
end

local news = redis.call('ZRANGEBYSCORE', feed, '(' .. cursor, '+inf', 'WITHSCORES', 'LIMIT', 0, most + #reports)
for index = 1, #news, 2 do
  local key = news[index]
  cursor = news[index + 1]
  if not answered[key] then
    usages[#usages + 1] = key:sub(1, 4) == 'cap/' and read_cap(key) or bucket_usage(key, read_bucket(key))
  end
end

local expired = redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, math.min(100 + #reports, 5000))
if #expired > 0 then
  redis.call('ZREM', feed, unpack(expired))
  redis.call('ZREM', expiries, unpack(expired))
  redis.call('SREM', near_caps, unpack(expired))
end
if sequence > first_sequence then redis.call('HSET', head, 'sequence', string.format('%d', sequence)) end

-- After a failover the shard may have lost its last writes, and be behind a node's cursor.
local is_rewound = tonumber(cursor) > sequence
return { known, is_rewound and '0' or cursor, is_new_node + (is_rewound and 1 or 0), #news / 2 >= most + #reports and 1 or 0,
  #usages > 0 and cjson.encode(usages) or '[]' }
