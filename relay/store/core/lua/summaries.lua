-- `summaries.py` says how these work together. Each gets the keys of one destination in one shard.
local call, ID, NO_ID = redis.call, 8, string.rep('\0', 8)
local FIRST_ID, VALUES, COUNT, FIRST, LAST, WRITTEN, RECEIVED, ADDRESSES = 1, 2, 3, 4, 5, 6, 7, 8
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- A window from the future, by a wrong clock, stays open no longer than any other.
local function due_at(end_ms, timing)
  return math.max(math.min(end_ms, now + timing[1]), now) + timing[2]
end

local function claim(keys, order)
  local state, groups, due, claims = unpack(keys)
  local name, timing, share, packs = unpack(order)
  local full = (tonumber(call('HGET', state, 'group_bytes:' .. name)) or 0) > share
  local decisions, grown = {}, 0
  for n, pack in ipairs(packs) do
    local decision = call('HGET', claims, pack[1]) or (full and 'all')
    if not decision then
      local whole = {}
      for _, offer in ipairs(pack[2]) do
        local position, group, end_ms, first_id = unpack(offer)
        if call('HEXISTS', groups, group) == 0 then
          local data = NO_ID .. cmsgpack.pack({first_id})
          call('HSET', groups, group, data)
          call('ZADD', due, due_at(end_ms, timing), group)
          grown, whole[#whole + 1] = grown + #data + OVERHEAD, position
        end
      end
      decision = table.concat(whole, ' ')
    end
    call('HSET', claims, pack[1], decision)  -- Also the second time: WAIT covers only its own writes.
    decisions[n] = decision
  end
  call('HINCRBY', state, 'group_bytes:' .. name, grown)
  return decisions
end

-- A group that has counted nothing is simply forgotten. Returns the bytes that this frees.
local function shut(keys, group, data)
  local _, groups, due, _, closed = unpack(keys)
  call('HDEL', groups, group)
  call('ZREM', due, group)
  if not data then return 0 end
  if string.sub(data, 1, ID) == NO_ID then return #data + OVERHEAD end
  call('HSET', closed, redis.sha1hex(data), data)
  return 0
end

local function add(totals, more)
  totals[COUNT] = totals[COUNT] + more[COUNT]
  totals[FIRST], totals[LAST] = math.min(totals[FIRST], more[FIRST]), math.max(totals[LAST], more[LAST])
  totals[WRITTEN], totals[RECEIVED] = totals[WRITTEN] + more[WRITTEN], totals[RECEIVED] + more[RECEIVED]
  local addresses, known = totals[ADDRESSES], {}
  for _, address in ipairs(addresses) do known[address] = true end
  for _, address in ipairs(more[ADDRESSES]) do
    if not known[address] then addresses[#addresses + 1] = address end
  end
  return totals
end

-- cmsgpack cannot read bytes, so these come apart: an id for each part, in case its group has none yet,
-- and in `blob` the pieces of the parts' receipts.
local function count_events(keys, order, ids, blob, add_receipt)
  local state, groups, due, claims = unpack(keys)
  local name, timing, packs, parts = unpack(order)
  local receipts, at, events, grown = {}, 1, 0, 0
  for n, part in ipairs(parts) do
    local group, end_ms, totals, pieces = unpack(part)
    local id, old = string.sub(ids, (n - 1) * ID + 1, n * ID), call('HGET', groups, group)
    events = events + totals[COUNT]
    if old then  -- Or else it has been closed since the claim.
      local before = cmsgpack.unpack(string.sub(old, ID + 1))
      totals[FIRST_ID] = before[FIRST_ID]
      if before[COUNT] then id, totals = string.sub(old, 1, ID), add(before, totals) end
    end
    local data = id .. cmsgpack.pack(totals)
    if #totals[ADDRESSES] < MOST_ADDRESSES then
      call('HSET', groups, group, data)
      if not old or end_ms < now then call('ZADD', due, due_at(end_ms, timing), group) end
    else
      shut(keys, group, data)
    end
    grown = grown + #data - (old and #old or -OVERHEAD)
    for _, piece in ipairs(pieces) do
      receipts[piece[1]] = receipts[piece[1]] or {}
      table.insert(receipts[piece[1]], id .. string.sub(blob, at, at + piece[2] - 1))
      at = at + piece[2]
    end
  end
  for n, records in ipairs(receipts) do add_receipt(keys[5 + n], table.concat(records)) end
  for _, pack in ipairs(packs) do call('HDEL', claims, pack) end
  call('HINCRBY', state, 'in_groups:' .. name, events)
  call('HINCRBY', state, 'group_bytes:' .. name, grown)
end

-- Something else has deleted the groups. Their events count as lost from the outbox.
local function write_off(state, name)
  local missing = tonumber(call('HGET', state, 'in_groups:' .. name)) or 0
  call('HDEL', state, 'in_groups:' .. name, 'group_bytes:' .. name)
  if missing <= 0 then return end
  call('HINCRBY', state, 'held_back:' .. name, -missing)
  for _, field in ipairs({'routed_to:' .. name, 'lost:outbox:' .. name, 'lost'}) do
    call('HINCRBY', state, field, missing)
  end
  call('HSET', state, 'harmed_ms', now)
end

local function close(keys, order)
  local state, groups, due, claims, closed, inbox = unpack(keys)
  local name, most_bytes, at_once, longest_ms = unpack(order)
  -- No group waits so long, unless the server's clock has stepped back or the window has been shortened.
  for _, group in ipairs(call('ZRANGEBYSCORE', due, now + longest_ms, '+inf', 'LIMIT', 0, at_once)) do
    call('ZADD', due, now, group)
  end
  -- A step deletes its own claims, unless a worker without the setting took it.
  if call('XLEN', inbox) == 0 then call('DEL', claims) end
  local excess = (tonumber(call('HGET', state, 'group_bytes:' .. name)) or 0) - most_bytes
  local room, freed = at_once - call('HLEN', closed), 0
  local first = room > 0 and call('ZRANGE', due, 0, room - 1, 'WITHSCORES') or {}
  for n = 1, #first, 2 do
    if most_bytes > 0 and excess <= 0 and tonumber(first[n + 1]) > now then break end
    local data = call('HGET', groups, first[n])
    freed = freed + shut(keys, first[n], data)
    room, excess = room - 1, excess - (data and #data + OVERHEAD or 0)
  end
  local found = call('HRANDFIELD', closed, at_once, 'WITHVALUES')
  -- Also a write for WAIT, if an earlier call has closed them. Redis 7.0 would refuse `-freed` as "-0".
  if freed > 0 or #found > 0 then call('HINCRBY', state, 'group_bytes:' .. name, 0 - freed) end
  if call('EXISTS', groups, closed) == 0 then write_off(state, name) end
  table.insert(found, 1, room <= 0 and 1 or 0)
  return found
end

