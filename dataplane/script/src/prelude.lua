-- All that a script can reach. Nothing here may catch an error (pcall, coroutines), run code outside the budget
-- (metatables, for __gc and __close), keep a value between runs, or loop in C for longer than its data is large.
local request, spend, safe_string = ...

local function copy(from, names, to)
  for name in names:gmatch("%S+") do
    to[name] = assert(from[name], name)
  end
  return to
end

local function read_only(name, contents)
  local function refuse()
    error(name .. " cannot be changed", 0)
  end
  return setmetatable({}, { __index = contents, __newindex = refuse })
end

-- A sparse table can have a length of 2^62, and Lua's own insert and remove would walk all of it.
local safe_table = {}

function safe_table.insert(list, ...)
  local last = #list + 1
  local position, value = ...
  if select("#", ...) == 1 then
    position, value = last, position
  elseif math.type(position) ~= "integer" or position < 1 or position > last then
    error("bad argument #2 to 'insert' (position out of bounds)", 0)
  end
  for index = last, position + 1, -1 do
    list[index] = list[index - 1]
  end
  list[position] = value
end

function safe_table.remove(list, position)
  local last = #list
  position = position or last
  if position ~= last and (math.type(position) ~= "integer" or position < 1 or position > last + 1) then
    error("bad argument #2 to 'remove' (position out of bounds)", 0)
  end
  local value = list[position]
  for index = position, last - 1 do
    list[index] = list[index + 1]
  end
  list[math.max(position, last)] = nil
  return value
end

copy(table, "concat pack unpack", safe_table)
copy(string, "byte char format len lower reverse sub upper", safe_string)
local safe_math = copy(math, [[abs acos asin atan ceil cos deg exp floor fmod huge log max maxinteger min mininteger
  modf pi rad sin sqrt tan tointeger type ult]], {})

local shared = {
  __index = copy(_G, "assert error ipairs next pairs select tonumber tostring type", {
    request = read_only("request", request),
    spend = spend,
    math = read_only("math", safe_math),
    string = read_only("string", safe_string),
    table = read_only("table", safe_table),
  }),
}

-- Methods, as in text:upper().
getmetatable("").__index = safe_string

local setmetatable = setmetatable
return {
  new_globals = function()
    return setmetatable({}, shared)
  end,
}
