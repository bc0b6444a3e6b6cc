-- Compares what this server remembers with what a process knows that it was told. See `write_stamps.py`.
local MOST_STAMPS = 1000

-- Every new data_dir adds a stamp. The older half goes, and `pruned` stands in for each of those.
local function prune_stamps(stamps)
  local all, owners = redis.call('HGETALL', stamps), {}
  for n = 1, #all, 2 do
    if string.sub(all[n], 1, 3) == 'of:' then owners[#owners + 1] = {all[n], tonumber(all[n + 1])} end
  end
  table.sort(owners, function(a, b) return a[2] < b[2] end)
  local half = math.floor(#owners / 2)
  for n = 1, half do redis.call('HDEL', stamps, owners[n][1]) end
  redis.call('HSET', stamps, 'pruned', math.max(owners[half][2], tonumber(redis.call('HGET', stamps, 'pruned')) or 0))
end

-- The end of the period that holds this time, among those in `periods` that have ended.
local function end_of_period(periods, time, now)
  for from, to in string.gmatch(periods, '(%d+) (%d+)') do
    if tonumber(from) <= time and time < tonumber(to) and tonumber(to) <= now then return tonumber(to) end
  end
end

local function check_stamps(stamps, gaps, known)
  local found = redis.call('HMGET', stamps, 'born', 'of:' .. known.id, 'latest', 'confirmed', 'pruned', 'accepted')
  if not found[2] and redis.call('HLEN', stamps) > MOST_STAMPS then prune_stamps(stamps) end
  local clock = redis.call('TIME')
  local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
  local born = tonumber(found[1]) or now
  local own = tonumber(found[2]) or math.min(tonumber(found[5]) or 0, known.confirmed)
  local latest, confirmed = tonumber(found[3]) or 0, tonumber(found[4]) or 0

  -- A process that was away may bring news of a loss that others have reported.
  local function gap(kind, lacking, from)
    if end_of_period(found[6] or '', lacking, now) then return end
    local to = end_of_period(table.concat(redis.call('HVALS', gaps), ','), lacking, now) or now
    if known.open > 0 then from = math.min(from, known.open) end
    redis.call('HSETNX', gaps, string.format('%s:%d', kind, lacking), string.format('%d %d', from, to))
  end
  local whole_until = math.max(latest, born)
  if known.born > 0 and born ~= known.born then
    gap('empty', known.born, known.born)
  elseif own < known.confirmed then
    gap('older', known.confirmed, math.min(math.max(own, known.first), whole_until))
  elseif latest < known.seen then
    gap('older', known.seen, whole_until)
  end

  local new_own = math.max(own, known.confirmed)
  if known.stamp > 0 then new_own = math.max(new_own + 1, now) end
  local new_latest, new_confirmed = math.max(latest, new_own, known.seen), math.max(confirmed, known.confirmed)
  if not found[1] or new_own > own or new_latest > latest or new_confirmed > confirmed then
    redis.call('HSET', stamps, 'born', born, 'of:' .. known.id, new_own, 'latest', new_latest,
      'confirmed', new_confirmed)
  end
  return born, new_confirmed, new_own
end

