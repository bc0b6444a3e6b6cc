-- `dedup.py` says what a mark is. After the window and the cap, ARGV has four values for each inbox entry:
-- its mark, its fingerprints, and its id and check if it is in this shard.
local new, old, state, inbox = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local window, most = tonumber(ARGV[1]), tonumber(ARGV[2])
local WIDTH, STEM, MARK = 24, 16, 18  -- The bytes of a fingerprint, its stem, and a mark without a variant.
local AT_ONCE = 500  -- What `unpack` can take.
local now = redis.call('TIME')[1] * 1000
local since = tonumber(redis.call('HGET', state, 'marks_since_ms')) or 0
local function make_room()
  local size = redis.call('HLEN', new)
  if size >= most or now - since > window + 1000 then
    if size > 0 then
      redis.call('UNLINK', old)
      redis.call('RENAME', new, old)
    end
    since = now
    redis.call('HSET', state, 'marks_since_ms', now)
  end
end

local repeats, sub = {}, string.sub
for n = 3, #ARGV, 4 do
  local mark, all = ARGV[n], ARGV[n + 1]
  local pack, entry, time = struct.unpack('>c8I4I6', mark)
  if entry ~= 0 and not holds(inbox, ARGV[n + 2], tonumber(ARGV[n + 3])) then all = '' end
  for first = 1, #all, WIDTH * AT_ONCE do
    make_room()
    local stems, variants, count = {}, {}, 0
    for at = first, math.min(#all, first + WIDTH * AT_ONCE - 1), WIDTH do
      count = count + 1
      stems[count], variants[count] = sub(all, at, at + STEM - 1), sub(all, at + STEM, at + WIDTH - 1)
    end
    local in_new, in_old = redis.call('HMGET', new, unpack(stems)), redis.call('HMGET', old, unpack(stems))
    local fresh, size, claimed = {}, 0, {}
    for k = 1, count do
      local field, variant = stems[k], variants[k]
      local found = claimed[field] or in_new[k] or in_old[k]
      if found and #found > MARK and sub(found, MARK + 1) ~= variant then
        field = field .. variant
        found = redis.call('HGET', new, field) or redis.call('HGET', old, field)
      end
      if found then
        local other_pack, other_entry, other_time = struct.unpack('>c8I4I6', found)
        local copy = entry ~= 0 and other_entry ~= 0 and other_entry ~= entry
        found = (other_pack ~= pack or copy) and math.abs(time - other_time) <= window
      end
      if found then
        repeats[#repeats + 1] = {(n - 3) / 4, stems[k] .. variant}
      else
        claimed[field] = mark .. variant
        fresh[size + 1], fresh[size + 2], size = field, claimed[field], size + 2
      end
    end
    if size > 0 then
      redis.call('HSET', new, unpack(fresh))
      redis.call('PEXPIRE', new, window + 60000)
    end
  end
end
return repeats
