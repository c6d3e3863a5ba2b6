#include "shim.h"

#include "pycore_ceval.h"
#include "pycore_opcode_metadata.h"
#include "pycore_pystate.h"

static void (*entry_hook)(void);
static PyObject *entering_code;

/* This is C so that no Rust frame lies under the program's own, where the end of a daemon thread
   would unwind it. */
static PyObject *evaluate_frame(PyThreadState *thread, _PyInterpreterFrame *frame, int throwing)
{
    if (entry_hook != NULL && !thread->tracing) {
        PyObject *thrown = PyErr_GetRaisedException();
        entering_code = frame->f_executable;
        entry_hook();
        PyErr_SetRaisedException(thrown);
    }
    return _PyEval_EvalFrameDefault(thread, frame, throwing);
}

int dp_set_entry_hook(void (*entry)(void))
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    entry_hook = entry;
    if (interp->eval_frame != NULL && interp->eval_frame != evaluate_frame) {
        entry_hook = NULL;
        return 0;
    }
    _PyInterpreterState_SetEvalFrameFunc(interp, entry == NULL ? _PyEval_EvalFrameDefault : evaluate_frame);
    return 1;
}

PyObject *dp_entering_code(void)
{
    return entering_code;
}

void dp_remove_tracer(Py_tracefunc tracer)
{
    /* An audit hook may let threads end, so the walk starts again after each removal. */
    PyThreadState *thread = NULL;
    while ((thread = dp_next_thread(thread)) != NULL) {
        if (thread->c_tracefunc == tracer) {
            if (_PyEval_SetTrace(thread, NULL, NULL) < 0) {
                PyErr_Clear();
                return;
            }
            thread = NULL;
        }
    }
}

void dp_mute_line(PyCodeObject *code, int tool, int offset)
{
    /* As remove_line_tools in Python/instrumentation.c. */
    _PyCoMonitoringData *data = code->_co_monitoring;
    _Py_CODEUNIT *instruction = &_PyCode_CODE(code)[offset];
    if (instruction->op.code != INSTRUMENTED_LINE) {
        return;
    }
    int tools = data->active_monitors.tools[PY_MONITORING_EVENT_LINE] & ~(1 << tool);
    if (data->line_tools != NULL) {
        tools = data->line_tools[offset] &= ~(1 << tool);
    }
    if (tools == 0) {
        int opcode = data->lines->data[offset * data->lines->bytes_per_entry];
        instruction->op.code = opcode;
        if (_PyOpcode_Caches[opcode]) {
            instruction[1].counter = adaptive_counter_warmup();
        }
    }
}

int dp_quieten(int direction)
{
    enum { LENT_DEPTH = 200 };
    PyThreadState *thread = _PyThreadState_GET();
    thread->tracing += direction;
    thread->py_recursion_remaining += direction * LENT_DEPTH;
    return thread->tracing;
}

int dp_exchange_tracing(int depth)
{
    PyThreadState *thread = _PyThreadState_GET();
    int former = thread->tracing;
    thread->tracing = depth;
    return former;
}

int dp_current_event(void)
{
    return _PyThreadState_GET()->what_event;
}

unsigned long dp_thread_ident(PyThreadState *thread)
{
    return thread->thread_id;
}

void dp_impersonate(PyThreadState *model)
{
    PyThreadState *thread = _PyThreadState_GET();
    if (thread->threading_local_key == NULL && thread->context == NULL) {
        thread->threading_local_key = Py_XNewRef(model->threading_local_key);
        thread->threading_local_sentinel = Py_XNewRef(model->threading_local_sentinel);
        thread->context = Py_XNewRef(model->context);
        thread->context_ver++;
    }
}

int dp_instruction_at(PyCodeObject *code, int offset)
{
    return _Py_GetBaseOpcode(code, offset) | _PyCode_CODE(code)[offset].op.arg << 8;
}

/* Only glibc has it. */
extern int on_exit(void (*)(int, void *), void *) __attribute__((weak));

void dp_on_exit(void (*hook)(int status, void *unused))
{
    if (on_exit != NULL) {
        on_exit(hook, NULL);
    }
}
