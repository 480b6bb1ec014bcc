-- Pktgen: for each frame size, finds the highest share of line rate that crosses with no loss.
-- Port 0 is cabled to ratewall's outside port, and port 1 to its inside port.

local OUTSIDE, INSIDE = 0, 1
local SIZES = { 64, 594, 1518 }
local TRIAL_MS, DRAIN_MS = 10000, 2000

local sender = tostring(OUTSIDE)

local function sweep(field, first, last, step)
  local set = pktgen.range[field]
  set(sender, "start", first)
  set(sender, "min", first)
  set(sender, "max", last)
  set(sender, "inc", step)
end

local function totals(port)
  return pktgen.portStats(tostring(port), "port")[port]
end

-- Returns the frames sent, and whether all of them arrived.
local function trial(percent)
  pktgen.clr()
  pktgen.set(sender, "rate", percent)
  pktgen.start(sender)
  pktgen.delay(TRIAL_MS)
  pktgen.stop(sender)
  pktgen.delay(DRAIN_MS)
  local sent = totals(OUTSIDE).opackets
  assert(sent > 0, "port 0 sent nothing; check its link")
  return sent, totals(INSIDE).ipackets >= sent
end

sweep("src_ip", "100.64.0.1", "100.64.3.232", "0.0.0.1")
sweep("dst_ip", "198.18.0.1", "198.18.0.1", "0.0.0.0")
sweep("src_port", 40000, 40000, 0)
sweep("dst_port", 9, 9, 0)
pktgen.range.ip_proto(sender, "udp")
pktgen.set(sender, "count", 0)

for _, size in ipairs(SIZES) do
  -- Pktgen works its rate out from the first, and builds frames from the second.
  pktgen.set(sender, "size", size)
  sweep("pkt_size", size, size, 0)
  pktgen.set_range(sender, "on")

  local good, bad, frames = 0, 101, 0
  while bad - good > 1 do
    local percent = (good + bad) // 2
    local sent, whole = trial(percent)
    if whole then
      good, frames = percent, sent
    else
      bad = percent
    end
  end
  print(string.format("%d bytes: no loss at %d%% of line rate, %.2f Mpps", size, good, frames / TRIAL_MS / 1000))
end
