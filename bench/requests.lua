-- wrk ... -- FILE KEY_COUNT ZIPF_EXPONENT
-- Sends the NUL-separated requests of FILE at random, each @ replaced by a key's number. Prints the totals as JSON.
local templates, threads = {}, {}
local drawKey
local failureMark = os.getenv("BENCH_FAILURE_MARK")
marked = 0

-- Each thread takes one port of the list.
function setup(thread)
  threads[#threads + 1] = thread
  local ports = {}
  for port in os.getenv("BENCH_PORTS"):gmatch("%d+") do ports[#ports + 1] = port end
  thread.addr = wrk.lookup("127.0.0.1", ports[#threads])[1]
  thread:set("seed", os.time() * 16 + #threads)
end

function init(args)
  math.randomseed(seed)
  local keyCount, power = tonumber(args[2]), 1 - tonumber(args[3])
  if power == 1 then
    drawKey = function() return math.random(keyCount) - 1 end
  else
    -- The inverse of the continuous form of Zipf's law. Key 0 is the most popular.
    local span = (keyCount + 1) ^ power - 1
    drawKey = function() return math.min(math.floor((1 + math.random() * span) ^ (1 / power)), keyCount) - 1 end
  end
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("[^%z]+") do
    local parts = {}
    for part in (text .. "@"):gmatch("([^@]*)@") do parts[#parts + 1] = part end
    templates[#templates + 1] = parts
  end
end

function request()
  return table.concat(templates[math.random(#templates)], string.format("%016d", drawKey()))
end

-- wrk copies every body once this function exists, so only the loads that need it get it.
if failureMark then
  function response(status, _, body)
    if status < 400 and body:find(failureMark, 1, true) then marked = marked + 1 end
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  for _, thread in ipairs(threads) do failed = failed + thread:get("marked") end
  print(string.format('{"requests":%d,"bytes":%.0f,"seconds":%f,"p50Ms":%f,"p99Ms":%f,"errors":%d}',
    summary.requests, summary.bytes, summary.duration / 1e6, latency:percentile(50) / 1000,
    latency:percentile(99) / 1000, failed))
end
