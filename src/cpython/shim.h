/* The parts of CPython that exist only as macros, inline functions or private state.
   Every function but dp_initialize needs the GIL, and none runs Python code. */
#define Py_BUILD_CORE 1
#include "Python.h"
#include "opcode.h"
#include "pycore_dict.h"
#include "pycore_frame.h"
#include "pycore_function.h"
#include "pycore_interp.h"
#include "pycore_setobject.h"

/* Starts the interpreter as `python` would, with its library in `home`. Exits if it cannot. */
void dp_initialize(int argc, char *const *argv, const char *home, const char *executable);
_PyHostState *dp_host(void);

/* The collector's lists, the frozen one last; NULL past the end. */
PyGC_Head *dp_generation(int index);
/* Visits the references that the interpreter holds outside any object or frame. */
int dp_visit_roots(visitproc visit, void *arg);
/* Drops the borrowed values that context variables cache. */
void dp_forget_context_values(void);
/* Makes ABCs and singledispatch distrust what they have cached. `module` is _abc. */
void dp_bump_abc_token(PyObject *module);

/* The thread after `thread`, or the first if that is NULL. */
PyThreadState *dp_next_thread(PyThreadState *thread);
PyThreadState *dp_this_thread(void);
/* Where the main thread keeps the context that it has outside any task, or NULL if it has ended. */
PyObject **dp_main_context(void);
/* Gives this thread another context, whose reference it takes, and returns its former one. Either may be NULL. */
PyObject *dp_swap_context(PyObject *context);
/* Puts off signal handlers. Returns 0 if they are already put off, or this is not the main thread. */
int dp_hold_signals(void);
void dp_hold_signals_afresh(void);
/* Undoes that. The handlers that are due run in the next Python code. */
void dp_release_signals(void);
_PyInterpreterFrame *dp_top_frame(PyThreadState *thread);
/* Calls `see` with each word of the thread's C stack and registers that a C caller may still use. */
void dp_scan_c_stack(PyThreadState *thread, void (*see)(uintptr_t word, void *arg), void *arg);
/* The frame inside a generator, coroutine or frame object, or NULL. */
_PyInterpreterFrame *dp_frame_of(PyObject *object);

int dp_opcode_caches(int opcode);
int dp_opcode_pops(int opcode, int oparg);
int dp_opcode_jumps(int opcode);

/* Whether a class statement or type() made this type. */
int dp_is_python_class(PyTypeObject *type);
/* The dict behind __subclasses__() (borrowed), or NULL. */
PyObject *dp_subclass_table(PyTypeObject *type);
/* Gives `type`, if it has never had an instance, the attribute order of `model`'s instances. */
void dp_share_keys(PyTypeObject *type, PyTypeObject *model);
/* Sets the class of an object whose layout fits it. The caller keeps the former class alive. */
int dp_retype(PyObject *object, PyTypeObject *type);
/* Keeps __del__ from running on a tracked object. */
void dp_skip_finalizer(PyObject *object);
/* The head of an object's list of weak references, or NULL if its type has none. */
PyWeakReference **dp_weak_list(PyObject *object);

int dp_has_general_keys(PyObject *dict);
/* Where an entry of a bounded lru_cache keeps its key's hash; NULL for any other object. */
Py_hash_t *dp_lru_hash(PyObject *object);

/* Whether sys.monitoring has made its own table of this code's lines. */
int dp_has_line_data(PyCodeObject *code);
/* Brings the instrumentation of `code` up to date, as starting a frame would. */
int dp_instrument(PyCodeObject *code);
/* Whether a dict shares its keys with a class, as an instance's dict does. */
int dp_has_shared_keys(PyObject *dict);

/* The rest is in events.c, for the debugger. */

/* Installs a frame evaluator (PEP 523) that calls `entry` before each frame runs, or removes it if
   `entry` is NULL. Returns 0 if another evaluator is in the way. */
int dp_set_entry_hook(void (*entry)(void));
/* The code that the frame evaluator is about to run (borrowed). Valid inside `entry`. */
PyObject *dp_entering_code(void);
/* Takes `tracer` off each thread that has it. This raises audit events. */
void dp_remove_tracer(int (*tracer)(PyObject *, PyFrameObject *, int, PyObject *));
/* Stops `tool`'s line event at this instruction, as returning DISABLE there would. */
void dp_mute_line(PyCodeObject *code, int tool, int offset);
/* Turns this thread's events off and lends it some recursion depth (1), or undoes that (-1).
   Returns how many times over they are now off. */
int dp_quieten(int direction);
int dp_exchange_tracing(int depth);
/* The sys.monitoring event that this thread is handling, or -1. */
int dp_current_event(void);
/* What threading.get_ident() returns on this thread. */
unsigned long dp_thread_ident(PyThreadState *thread);
/* Gives this thread's new state the threading.local values and context variables of `model`. */
void dp_impersonate(PyThreadState *model);
/* The instruction at `offset` as it was compiled: the opcode, then its argument in the next byte. */
int dp_instruction_at(PyCodeObject *code, int offset);
/* Has `hook` called with the process's exit status, if the C library can. */
void dp_on_exit(void (*hook)(int status, void *unused));
