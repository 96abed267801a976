-- wrk ... -- FILE KEY_COUNT
-- Sends the NUL-separated requests of FILE at random, each @ replaced by a key's number. Prints the totals as JSON.
local templates, keyCount, threadCount = {}, 0, 0

-- Each thread takes one port of the list.
function setup(thread)
  threadCount = threadCount + 1
  local ports = {}
  for port in os.getenv("BENCH_PORTS"):gmatch("%d+") do ports[#ports + 1] = port end
  thread.addr = wrk.lookup("127.0.0.1", ports[threadCount])[1]
  thread:set("seed", os.time() * 16 + threadCount)
end

function init(args)
  math.randomseed(seed)
  keyCount = tonumber(args[2])
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("[^%z]+") do
    local parts = {}
    for part in (text .. "@"):gmatch("([^@]*)@") do parts[#parts + 1] = part end
    templates[#templates + 1] = parts
  end
end

function request()
  return table.concat(templates[math.random(#templates)], string.format("%016d", math.random(keyCount) - 1))
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests":%d,"bytes":%.0f,"seconds":%f,"p50Ms":%f,"p99Ms":%f,"errors":%d}',
    summary.requests, summary.bytes, summary.duration / 1e6, latency:percentile(50) / 1000,
    latency:percentile(99) / 1000, errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
