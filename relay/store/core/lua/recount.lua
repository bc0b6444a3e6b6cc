-- Counts one more stretch of a lane, and at its end corrects the counters. See `recount.py`.
-- KEYS[2…] are the lane's streams, and ARGV[4…] their names.
local state, lane = KEYS[1], ARGV[1]
local entries_left, bytes_left = tonumber(ARGV[2]), tonumber(ARGV[3])
local function field(name) return name .. ':' .. lane end

local scratch = {field('recount_foreign'), field('recount_entries'), field('recount_events'), field('recount_bytes')}
for n = 4, #ARGV do
  scratch[#scratch + 1] = 'recount_at:' .. ARGV[n]
  scratch[#scratch + 1] = 'recount_number:' .. ARGV[n]
end

-- Foreign steps do not tell a recount what they remove, so it starts again.
notice_foreign_steps(state)
local foreign = integer(state, 'foreign')
if integer(state, field('recount_foreign')) ~= foreign then redis.call('HDEL', state, unpack(scratch)) end
local entries, events = integer(state, field('recount_entries')), integer(state, field('recount_events'))
local bytes, ended = integer(state, field('recount_bytes')), 0

for n = 4, #ARGV do
  local at, number = 'recount_at:' .. ARGV[n], 'recount_number:' .. ARGV[n]
  local cursor = redis.call('HMGET', state, at, number)
  local last, count = cursor[1] and cursor[1] .. '-' .. cursor[2], 1
  while entries_left > 0 and bytes_left > 0 do
    local page, size = redis.call('XRANGE', KEYS[n - 2], last and '(' .. last or '-', '+', 'COUNT', count), 0
    for _, entry in ipairs(page) do
      if entry[2][1] == 'n' then
        events, size = events + (tonumber(entry[2][2]) or 0), size + (tonumber(entry[2][8]) or 0)
      end
      last = entry[1]
    end
    entries, bytes = entries + #page, bytes + size
    if #page < count then
      ended = ended + 1
      break
    end
    entries_left, bytes_left = entries_left - #page, bytes_left - size
    count = math.max(1, math.min(count * 2, 16, math.floor(count * bytes_left / math.max(size, 1))))
  end
  if last then
    local time, within = string.match(last, '(%d+)-(%d+)')
    redis.call('HSET', state, at, time, number, within)
  end
end

if ended < #ARGV - 3 then
  redis.call('HSET', state, field('recount_foreign'), foreign, field('recount_entries'), entries,
    field('recount_events'), events, field('recount_bytes'), bytes)
  return {0, 0}
end

local missing = integer(state, field('events')) - events
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if lane == 'history' then
  if missing > 0 then redis.call('HSET', state, 'history_trimmed_ms', now) end
  -- Its bytes include the receipts, so only what this release has seen of its packs can be corrected.
  if integer(state, field('counted')) == foreign then
    redis.call('HINCRBY', state, 'bytes:history', bytes - integer(state, 'packed:history'))
  end
  redis.call('HSET', state, 'packed:history', bytes)
else
  local change = bytes - integer(state, field('bytes'))
  for _, total in ipairs({field('bytes'), 'queued', 'mirror'}) do redis.call('HINCRBY', state, total, change) end
  if missing > 0 and lane ~= 'damaged' then
    redis.call('HINCRBY', state, 'lost', missing)
    redis.call('HINCRBY', state, field('lost'), missing)
    redis.call('HSET', state, 'harmed_ms', now)
  end
end
redis.call('HSET', state, field('events'), events, field('entries'), entries, field('counted'), foreign)
redis.call('HDEL', state, unpack(scratch))
return {1, missing}
