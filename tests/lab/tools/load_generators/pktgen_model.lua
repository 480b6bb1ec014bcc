-- Runs a Pktgen script against a model: a 10 Gbit/s line into a box that forwards 5 Mpps.

local LINE_BITS, CAPACITY, PREAMBLE_AND_GAP = 10e9, 5e6, 20
local settings, sending, sent, arrived = {}, false, 0, 0
local function ignore() end

pktgen = {
  range = {
    src_ip = ignore, dst_ip = ignore, src_port = ignore, dst_port = ignore, ip_proto = ignore,
    pkt_size = function(_, which, size) settings[which] = size end,
  },
  set_range = ignore,
  set = function(_, name, value) settings[name] = value end,
  clr = function() sent, arrived = 0, 0 end,
  start = function(port) sending = port == "0" end,
  stop = function() sending = false end,
  delay = function(ms)
    local rate = sending and LINE_BITS * settings.rate / 100 / 8 / (settings.start + PREAMBLE_AND_GAP) or 0
    sent, arrived = sent + rate * ms / 1000, arrived + math.min(rate, CAPACITY) * ms / 1000
  end,
  portStats = function() return { [0] = { opackets = sent, ipackets = 0 }, { opackets = 0, ipackets = arrived } } end,
}

dofile(arg[1])
