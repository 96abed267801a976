-- Sends the NUL-separated requests of a file in turn, and prints the totals as JSON.
local requests, index = {}, 0

function init(args)
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("[^%z]+") do
    requests[#requests + 1] = text
  end
end

function request()
  index = index % #requests + 1
  return requests[index]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"perSecond":%f,"p99Ms":%f,"errors":%d}', summary.requests / summary.duration * 1e6,
    latency:percentile(99) / 1000, errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
