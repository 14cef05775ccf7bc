-- Returns 1 if all earlier writes are in Redis's append-only file, or if it keeps none, and 0 if some wait.
-- Redis refuses the script if writing that file has failed. Without INFO, that refusal is the only guard.

local info = redis.pcall('INFO', 'persistence')
local waiting = type(info) == 'string' and tonumber(string.match(info, '\naof_buffer_length:(%d+)')) or 0
return waiting == 0 and 1 or 0
