;;; emacs.el --- The Emacs half of try.sh, which bounds its waits  -*- lexical-binding: t -*-

(defvar try-stopped nil)
(add-hook 'dap-stack-frame-changed-hook
          (lambda (session) (setq try-stopped (and session (dap--debug-session-active-frame session)))))

(defun try-wait (condition)
  (while (not (funcall condition))
    (accept-process-output nil 0.1)))

(defun try-expect-stop (total)
  (try-wait (lambda () try-stopped))
  (let ((value (dap-request (dap--cur-session) "evaluate" :expression "total" :frameId (gethash "id" try-stopped))))
    (cl-assert (equal (list (gethash "line" try-stopped) (gethash "result" value)) (list 7 total)) t)))

(defun try-continue ()
  (setq try-stopped nil)
  (call-interactively #'dap-continue))

(defun try-replace (old new)
  (set-buffer "shop.py")
  (goto-char (point-min))
  (search-forward old)
  (replace-match new))

(search-forward "total += ")
(dap-breakpoint-toggle)
(dap-debug (copy-tree (cdr (assoc "Dapper: Current File" dap-debug-template-configurations))))
(try-expect-stop "0")
(try-continue)
(try-expect-stop "2")

(try-replace "count * 2" "count * ?")
(cl-assert (string-search "SyntaxError" (condition-case failure (dapper-reload) (error (cadr failure)))))
(try-replace "?" "100")
(dapper-reload)

(try-continue)
(try-expect-stop "202")
(try-continue)
(try-wait (lambda () (not (dap--session-running (dap--cur-session)))))
