-- Whether this server's stream holds that very entry. After a failover it may lack one that a worker took
-- from the old primary, or have given its id to another. `check` is the end of the pack: its checksum.
local function holds(key, id, check)
  local entry = redis.call('XRANGE', key, id, id)[1]
  if not entry then return false end
  if check < 0 or entry[2][9] ~= 'p' then return true end
  local found = 0
  for _, byte in ipairs({string.byte(string.sub(entry[2][10], -4), 1, 4)}) do found = found * 256 + byte end
  return found == check
end

