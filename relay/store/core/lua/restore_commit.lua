-- Joins a staged backup with the relay's own data. `staging.py` builds the order in ARGV[1].
-- Redis does not roll a script back, so all that could fail is checked first. It returns why it did nothing.
-- The server writes a script to its log as one transaction, so a crash leaves all of this or none.
local open, restores, gaps = KEYS[1], KEYS[2], KEYS[3]
local order = cjson.decode(ARGV[1])
local call = redis.call

if call('GET', open) ~= order.id then return 'the server has lost what was prepared' end
local kinds = {[restores] = 'hash', [gaps] = 'hash'}
for state in pairs(order.counts) do kinds[state] = 'hash' end
for _, step in ipairs(order.steps) do
  local kind = call('TYPE', step.to).ok
  if (kinds[step.to] or step.kind) ~= step.kind or (kind ~= 'none' and kind ~= step.kind) then
    return step.to .. ' has another type in the backup'
  end
  kinds[step.to] = step.kind
end

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function each_field(key, visit)
  local all = call('HGETALL', key)
  for n = 1, #all, 2 do visit(all[n], all[n + 1]) end
end

-- One at a time, since an entry may be very large.
local function copy(from, to, keep_ids)
  local entry = call('XRANGE', from, '-', '+', 'COUNT', 1)[1]
  while entry do
    if not keep_ids or type(redis.pcall('XADD', to, entry[1], unpack(entry[2]))) ~= 'string' then
      call('XADD', to, '*', unpack(entry[2]))
    end
    entry = call('XRANGE', from, '(' .. entry[1], '+', 'COUNT', 1)[1]
  end
end

local join = {}

-- The relay's entries keep their ids, so a worker can settle those that it has in hand. It makes a new group.
function join.before(from, to)
  copy(to, from, true)
  call('UNLINK', to)
  call('RENAME', from, to)
end

function join.behind(from, to) copy(from, to, false) end
function join.if_missing(from, to) call('RENAMENX', from, to) end
function join.set(from, to) call('SUNIONSTORE', to, to, from) end
function join.zset(from, to) call('ZUNIONSTORE', to, 2, to, from, 'AGGREGATE', 'MAX') end
function join.fields(from, to) each_field(from, function(field, value) call('HSETNX', to, field, value) end) end

function join.refused(from, to)
  each_field(from, function(field, value) merge(to, field, value, string.find(field, ':') and 'max' or 'sum') end)
end

function join.receipts(from, to, step)
  local data = call('GET', from)
  call('APPEND', to, data)
  call('HINCRBY', step.state, 'bytes:history', #data + order.receipt_overhead * call('ZADD', step.index, now, to))
end

-- The later head stands, as in `seals.py`. If that is the relay's, a worker looks for the backup's in the archive.
function join.seal(from, to)
  if integer(from, 'number') > integer(to, 'number') then
    call('HDEL', to, 'number', 'head')
  elseif call('HEXISTS', from, 'head') == 1 then
    call('HSET', to, 'restored', call('HGET', from, 'head'))
  end
  join.fields(from, to)
end

-- The relay's own members follow the backup's.
function join.numbered(from, to)
  local last = tonumber(call('ZRANGE', from, -1, -1, 'WITHSCORES')[2])
  for n, member in ipairs(call('ZRANGE', to, 0, -1)) do call('ZADD', from, last + n, member) end
  call('RENAME', from, to)
end

for _, step in ipairs(order.steps) do
  if call('EXISTS', step.from) == 1 then
    join[step.how](step.from, step.to, step)
    call('UNLINK', step.from)
  end
end

for state, counts in pairs(order.counts) do
  for field, value in pairs(counts) do merge(state, field, value, order.merge[string.match(field, '[^:]*')]) end
  -- A recount or a correction that is under way has not seen all this.
  for _, field in ipairs(call('HKEYS', state)) do
    if string.sub(field, 1, 8) == 'recount_' then call('HDEL', state, field) end
  end
  call('HINCRBY', state, 'bookings', 1)
end

for _, gap in ipairs(order.explained) do redis.pcall('HDEL', gap[1], gap[2]) end
if order.gap[1] then call('HSET', gaps, order.gap[1], order.gap[2]) end
call('HSET', restores, order.id, order.note)
call('DEL', open)
