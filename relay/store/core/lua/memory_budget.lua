-- Which lanes cannot take what a step wants to add. `memory_budget.py` works out the figures.
-- `wants` has, by lane, the `cost` of the new entries, the lane's `limit`, and whether it `borrows`.
local function lanes_without_room(state, wants, room)
  local function outboxes_over_their_share()
    local fields, over = redis.call('HGETALL', state), 0
    for n = 1, #fields, 2 do
      if string.sub(fields[n], 1, 13) == 'bytes:outbox:' and tonumber(fields[n + 1]) > room.share then
        over = over + 1
      end
    end
    return over
  end

  -- Parked entries make no room by themselves, so nothing may wait for them.
  local function only_parked(inbox)
    local parked, from = 0, '-'
    while true do
      local pending = redis.pcall('XPENDING', inbox, 'workers', from, '+', 1)[1]
      if not pending or pending[4] < room.parked then return parked == redis.call('XLEN', inbox) end
      parked, from = parked + 1, '(' .. pending[1]
    end
  end

  local full = {}
  if next(wants) == nil then return full end
  local LARGE, several = 4 * 1024 * 1024, next(wants, (next(wants))) ~= nil
  local queued = integer(state, 'queued')
  local held, stretched = queued - integer(state, 'bytes:inbox'), false
  for lane, want in pairs(wants) do
    local used, cost = integer(state, 'bytes:' .. lane), want.cost
    local empty, own = used <= 0, used + cost <= want.limit
    local fits
    if lane == 'inbox' then
      fits = empty or (own and queued <= room.ceiling) or only_parked(string.gsub(state, 'state$', lane))
    elseif own then
      fits = empty or held + cost <= room.held
    elseif several and cost > LARGE and 4 * cost > room.held then
      -- The server holds a pack four times over while it writes it, so this one needs a step of its own.
      fits = false
    else
      fits = want.borrows and held + cost <= room.lendable
      -- A pack of any size must pass, so an empty outbox takes it: one outbox in a step, and two at a
      -- time, so that one that is down holds up no other. More may if there is room for it and its
      -- copy in the server's buffers.
      if empty and not fits and not stretched then
        fits = held + 2 * cost <= room.held or outboxes_over_their_share() < 2
      end
      stretched = stretched or fits
    end
    if fits then held = held + cost else full[#full + 1] = lane end
  end
  return full
end
