-- Stores a signal's time, and publishes it unless the notice is empty. It is published first, since a full server refuses the rest.
---@type string, string, string, string
local at, life, channel, notice = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

if notice ~= '' then
  redis.call('PUBLISH', channel, notice)
end
if tonumber(at) > (tonumber(redis.call('GET', KEYS[1])) or 0) then
  redis.call('SET', KEYS[1], at, 'PX', life)
end
return 1
