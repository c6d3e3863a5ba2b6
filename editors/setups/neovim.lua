-- The Neovim half of try.sh.
local dap = require("dap")
local frame, notice

vim.notify = function(message)
  notice = message
end

local function wait(what, condition)
  assert(vim.wait(120000, condition), "timed out waiting for " .. what)
end

local function continue_to(total)
  local former, value = frame, nil
  vim.cmd.DapContinue()
  wait("a stop", function()
    frame = dap.session() and dap.session().stopped_thread_id and dap.session().current_frame
    return frame and frame ~= former
  end)
  dap.session():evaluate("total", function(failure, body)
    value = failure and failure.message or body.result
  end)
  wait("a value", function()
    return value ~= nil
  end)
  assert(frame.line == 7 and value == total, ("stopped on line %d with a total of %s"):format(frame.line, value))
end

local function reload(body, expected)
  notice = nil
  vim.fn.setline(2, "    return " .. body)
  vim.cmd.DapperReload()
  wait("a reload", function()
    return notice ~= nil
  end)
  assert(notice:find(expected, 1, true), notice)
end

local passed, failure = pcall(function()
  vim.fn.cursor(7, 1)
  vim.cmd.DapToggleBreakpoint()
  continue_to("0")
  continue_to("2")
  reload("count * ?", "SyntaxError")
  reload("count * 100", "Reloaded __main__")
  continue_to("202")
  vim.cmd.DapContinue()
  wait("the end", function()
    return dap.session() == nil
  end)
end)
if not passed then
  io.stderr:write(failure, "\n")
  vim.cmd.cquit()
end
vim.cmd("qall!")
