-- What the scripts that change the counters share. `equations.py` says what the counters mean.
local function integer(state, field)
  return tonumber(redis.call('HGET', state, field)) or 0
end

-- By a rule of `stats.py`. Without one, as for a later release's counter, a value that is there stands.
local function merge(state, field, value, rule)
  if rule == 'sum' then return redis.call('HINCRBY', state, field, value) end
  local known, new = integer(state, field), tonumber(value)
  if (known == 0 and new ~= 0) or (rule == 'max' and new > known) or (rule == 'min' and new < known) then
    redis.call('HSET', state, field, value)
  end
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

