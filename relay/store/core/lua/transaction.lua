-- One atomic step inside a shard. `transaction.py` builds the plan in ARGV[1]; later arguments are its blobs.
-- Redis does not roll a script back, so everything is added before anything is removed.
local state, history, recent, receipt_index = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local plan = cjson.decode(ARGV[1])
local TRIM_AT_ONCE = 200

local counts = plan.counts
local function count(field, by)
  counts[field] = (counts[field] or 0) + by
end

local function account(stream, entries, events, bytes)
  local lane = lane_of(stream)
  count('entries:' .. lane, entries)
  count('events:' .. lane, events)
  count('bytes:' .. lane, bytes)
  count(lane == 'history' and 'packed:history' or 'queued', bytes)
end

-- A recount that has passed this entry must forget it too.
local cursors = {}
local function account_for_removal(stream, id, events, bytes)
  account(stream, -1, -events, -bytes)
  cursors[stream] = cursors[stream]
    or redis.call('HMGET', state, 'recount_at:' .. stream, 'recount_number:' .. stream)
  local at, up_to = tonumber(cursors[stream][1]), tonumber(cursors[stream][2])
  if not at then return end
  local time, within = string.match(id, '(%d+)-(%d+)')
  if tonumber(time) < at or (tonumber(time) == at and tonumber(within) <= up_to) then
    count('recount_entries:' .. lane_of(stream), -1)
    count('recount_events:' .. lane_of(stream), -events)
    count('recount_bytes:' .. lane_of(stream), -bytes)
  end
end

-- If the entries are gone, this step has happened: its reply was lost, or another worker did it.
local present = {}
for _, entry in ipairs(plan.remove) do
  if holds(KEYS[entry.key], entry.id, entry.check) then
    present[#present + 1] = entry
  elseif string.sub(entry.lane, 1, 7) == 'outbox:' then
    -- This step settles its events a second time.
    count('copies:' .. string.sub(entry.lane, 8), entry.count)
  end
end
if #present < #plan.remove and (#present == 0 or plan.all_or_nothing) then return {'gone'} end
for _, hash in ipairs(plan.fields) do
  for _, name in ipairs(hash.names) do
    if redis.call('HEXISTS', KEYS[hash.key], name) == 0 then return {'gone'} end
  end
end

local full = lanes_without_room(state, plan.limits, plan.room)
if #full > 0 then return {'full', unpack(full)} end

notice_foreign_steps(state)
local stamp = plan.witness
  and select(3, check_stamps(KEYS[plan.witness.stamps], KEYS[plan.witness.gaps], plan.witness))

for _, entry in ipairs(plan.add) do
  redis.call('XADD', KEYS[entry.key], '*', 'n', entry.count, 't', entry.oldest, 'b', entry.size,
    'c', entry.cost, 'p', ARGV[entry.pack], 'v', ARGV[entry.verdicts])
  account(entry.lane, 1, entry.count, entry.cost)
end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function add_receipt(key, data)
  redis.call('APPEND', key, data)
  count('bytes:history', #data + plan.receipt_overhead * redis.call('ZADD', receipt_index, now, key))
end
for _, receipt in ipairs(plan.receipts) do add_receipt(KEYS[receipt.key], ARGV[receipt.data]) end

for _, one in ipairs(plan.attached) do
  for n, key in ipairs(one.keys) do one.keys[n] = KEYS[key] end
  for n, blob in ipairs(one.blobs) do one.blobs[n] = ARGV[blob] end
  attached[one.body](one.keys, one.blobs, add_receipt)
end

for _, hash in ipairs(plan.fields) do redis.call('HDEL', KEYS[hash.key], unpack(hash.names)) end

for _, entry in ipairs(present) do
  if entry.leased then redis.call('XACK', KEYS[entry.key], 'workers', entry.id) end
  if redis.call('XDEL', KEYS[entry.key], entry.id) == 1 then
    account_for_removal(entry.lane, entry.id, entry.count, entry.cost)
  end
end

-- The history gives way, oldest first: to undelivered events, and to its own age limit.
local excess = integer(state, 'queued') + (counts['queued'] or 0)
  + integer(state, 'bytes:history') + (counts['bytes:history'] or 0) - plan.ceiling
excess = math.max(excess, plan.shed)
local trimmed = 0
for _, key in ipairs({history, recent}) do
  while trimmed < TRIM_AT_ONCE and (excess > 0 or plan.keep_ms >= 0) do
    local upto = excess > 0 and '+' or string.format('%d', math.max(now - plan.keep_ms, 0))
    local entry = redis.call('XRANGE', key, '-', upto, 'COUNT', 1)[1]
    if not entry then break end
    redis.call('XDEL', key, entry[1])
    account_for_removal(key == recent and 'recent' or 'history', entry[1], entry[2][2], entry[2][8])
    excess = excess - entry[2][8]
    trimmed = trimmed + 1
    plan.latest['history_trimmed_ms'] = tonumber(entry[2][4])
  end
end

count('mirror', (counts['queued'] or 0) + (counts['admitted'] or 0))
for field, by in pairs(counts) do
  if by ~= 0 then redis.call('HINCRBY', state, field, by) end
end
for field, value in pairs(plan.latest) do merge(state, field, value, 'max') end
for field, value in pairs(plan.earliest) do merge(state, field, value, 'min') end
return {trimmed == TRIM_AT_ONCE and 'more' or 'done', stamp}
