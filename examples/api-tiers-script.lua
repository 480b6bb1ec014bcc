-- Each API key spends from the limiter of its tier. Whoever has no known key gets a small budget by address.
local tiers = {
  ["example-gold-key"] = "gold",
  ["example-silver-key"] = "silver",
  ["example-other-silver-key"] = "silver",
}

local key = request.header("X-Api-Key")
local tier = tiers[key]
if not tier then
  -- Not by the key, or each made-up key would bring a new budget.
  tier, key = "anonymous", request.ip
end

local cost = request.path:starts_with("/api/search") and 5 or 1
local exceeded, wait = spend(tier, key, cost)
if exceeded then
  return {
    status = 429,
    content_type = "application/json",
    body = string.format('{"error": "rate_limited", "tier": "%s", "retry_after": %d}', tier, math.ceil(wait)),
  }
end
