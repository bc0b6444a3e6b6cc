-- What the scripts that change the counters share. `equations.py` says what the counters mean.
local function integer(state, field)
  return tonumber(redis.call('HGET', state, field)) or 0
end

-- `mirror` follows `queued` + `admitted`, which every release keeps. Where it has not, a release
-- without a balance has taken a step.
local function notice_foreign_steps(state)
  local found = redis.call('HMGET', state, 'queued', 'admitted', 'mirror')
  local sum = (tonumber(found[1]) or 0) + (tonumber(found[2]) or 0)
  if sum ~= (tonumber(found[3]) or 0) then
    redis.call('HINCRBY', state, 'foreign', 1)
    redis.call('HSET', state, 'mirror', sum)
  end
end

-- The history is two streams with one set of counters.
local function lane_of(stream)
  return stream == 'recent' and 'history' or stream
end

