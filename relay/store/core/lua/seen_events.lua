-- `seen_events.py` says what the record is. ARGV: the most members, the field for how far it was trimmed, the
-- inbox entry's id and check, its claim, and then three values for each event: its name, its routing, and the
-- origin and routing of its claim in another shard.
local record, state, inbox = KEYS[1], KEYS[2], KEYS[3]
local most, trimmed_field, claim = tonumber(ARGV[1]), ARGV[2], ARGV[5]
local origin, owner = string.sub(claim, 1, 1), string.sub(claim, 2)
local repeats, late, nowhere = {}, 0, '\0\0\0\0'
-- After a failover, a worker may have an entry in hand that this server never saw. Its step will be skipped.
if not holds(inbox, ARGV[3], tonumber(ARGV[4])) then return {repeats, late} end

for n = 6, #ARGV, 3 do
  local name, routing, elsewhere = ARGV[n], ARGV[n + 1], ARGV[n + 2]
  local member = redis.call('ZRANGEBYLEX', record, '[' .. name, '(' .. name .. '\255', 'LIMIT', 0, 1)[1]
  local found = member and string.sub(member, #name + 1) or ''
  local whole = #claim + #routing
  local first = string.sub(member and found or elsewhere, 1, 1)
  local first_routing = member and string.sub(found, #claim + 1, whole) or string.sub(elsewhere, 2)
  if first == '' then
    redis.call('ZADD', record, 0, name .. claim .. routing)
  elseif string.sub(found, 1, #claim) ~= claim and not (first == 's' and origin == 's') then
    if origin ~= 's' or routing == first_routing or routing == nowhere then
      repeats[#repeats + 1] = (n - 6) / 3
    end
    if first == 'm' and origin == 's' then
      -- The stream has brought it after all. The first entry to do so adds its name, and counts it.
      if not member then found = first .. string.rep('\0', #owner) .. first_routing end
      if #found == whole then
        if member then redis.call('ZREM', record, member) end
        found = found .. owner
        redis.call('ZADD', record, 0, name .. found)
      end
      if string.sub(found, whole + 1) == owner then late = late + 1 end
    end
  end
end

local excess = math.min(redis.call('ZCARD', record) - most, #ARGV + 1000)
if excess > 0 then
  local last = struct.unpack('>I6', redis.call('ZRANGE', record, excess - 1, excess - 1)[1])
  redis.call('ZREMRANGEBYRANK', record, 0, excess - 1)
  if last > (tonumber(redis.call('HGET', state, trimmed_field)) or 0) then
    redis.call('HSET', state, trimmed_field, string.format('%d', last))
  end
end
return {repeats, late}
