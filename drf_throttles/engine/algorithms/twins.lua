-- What the twins share. Each adds its functions to `algorithms`, under its letter.
local min, max, floor, format = math.min, math.max, math.floor, string.format
local algorithms = {}
