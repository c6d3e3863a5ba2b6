#include "shim.h"

#include "pycore_context.h"
#include "pycore_object.h"
#include "pycore_opcode_metadata.h"
#include "pycore_pystate.h"
#include "pycore_runtime.h"
#include "pycore_typeobject.h"

#if PY_VERSION_HEX != 0x030D05F0 || defined(Py_GIL_DISABLED) || defined(Py_TRACE_REFS) || defined(_Py_TIER2)
#error "src/cpython/sys.rs describes CPython 3.13.5 with the GIL, and with no JIT or reference tracing"
#endif

/* The linker sends CPython's pthread_exit() here. It is called on a thread that wants the GIL while the
   interpreter is ending, and would unwind the host's frames, whose destructors need the GIL. */
_Noreturn void __wrap_pthread_exit(void *Py_UNUSED(result))
{
    for (;;) {
        pause();
    }
}

static void check(PyStatus status)
{
    if (PyStatus_Exception(status)) {
        if (PyStatus_IsExit(status)) {
            exit(status.exitcode);
        }
        Py_ExitStatusException(status);
    }
}

void dp_initialize(int argc, char *const *argv, const char *home, const char *executable)
{
    PyPreConfig preconfig;
    PyPreConfig_InitPythonConfig(&preconfig);
    check(Py_PreInitializeFromBytesArgs(&preconfig, argc, (char **)argv));

    PyConfig config;
    PyConfig_InitPythonConfig(&config);
    check(PyConfig_SetBytesArgv(&config, argc, argv));
    check(PyConfig_SetBytesString(&config, &config.prefix, home));
    check(PyConfig_SetBytesString(&config, &config.exec_prefix, home));
    /* PYTHONHOME would name another Python's library. Overriding it also turns off ._pth files. */
    if (getenv("PYTHONHOME") != NULL) {
        check(PyConfig_SetBytesString(&config, &config.home, home));
    }
    check(PyConfig_SetBytesString(&config, &config.base_executable, executable));
    check(Py_InitializeFromConfig(&config));
    PyConfig_Clear(&config);
}

_PyHostState *dp_host(void)
{
    return &_PyInterpreterState_Main()->host;
}

PyGC_Head *dp_generation(int index)
{
    struct _gc_runtime_state *gc = &_PyInterpreterState_GET()->gc;
    if (index < NUM_GENERATIONS) {
        return &gc->generations[index].head;
    }
    return index == NUM_GENERATIONS ? &gc->permanent_generation.head : NULL;
}

int dp_visit_roots(visitproc visit, void *arg)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    for (int i = 0; i < interp->atexit.ncallbacks; i++) {
        if (interp->atexit.callbacks[i] != NULL) {
            Py_VISIT_SLOT(interp->atexit.callbacks[i]->func);
        }
    }
    for (int i = 1; i < Py_NSIG; i++) {
        Py_VISIT_SLOT(_PyRuntime.signals.handlers[i].func);
    }
    for (int tool = 0; tool < PY_MONITORING_TOOL_IDS; tool++) {
        for (int event = 0; event < _PY_MONITORING_EVENTS; event++) {
            Py_VISIT_SLOT(interp->monitoring_callables[tool][event]);
        }
    }
    for (PyThreadState *thread = interp->threads.head; thread != NULL; thread = thread->next) {
        Py_VISIT_SLOT(thread->c_profileobj);
        Py_VISIT_SLOT(thread->c_traceobj);
        Py_VISIT_SLOT(thread->async_gen_firstiter);
        Py_VISIT_SLOT(thread->async_gen_finalizer);
        Py_VISIT_SLOT(thread->exc_state.exc_value);
    }
    return 0;
}

void dp_forget_context_values(void)
{
    for (PyThreadState *thread = dp_next_thread(NULL); thread != NULL; thread = thread->next) {
        thread->context_ver++;
    }
}

void dp_bump_abc_token(PyObject *module)
{
    /* The state of Modules/_abc.c. */
    struct { PyTypeObject *data_type; uint64_t counter; } *state = PyModule_GetState(module);
    PyModuleDef *definition = PyModule_GetDef(module);
    if (state != NULL && definition != NULL && strcmp(definition->m_name, "_abc") == 0) {
        state->counter++;
    }
}

PyThreadState *dp_next_thread(PyThreadState *thread)
{
    /* A thread that lacks the GIL may be adding its own state to the list. */
    PyMutex_LockFlags(&_PyRuntime.interpreters.mutex, _Py_LOCK_DONT_DETACH);
    PyThreadState *next = thread == NULL ? _PyInterpreterState_GET()->threads.head : thread->next;
    PyMutex_Unlock(&_PyRuntime.interpreters.mutex);
    return next;
}

PyThreadState *dp_this_thread(void)
{
    return _PyThreadState_GET();
}

PyObject **dp_main_context(void)
{
    PyThreadState *thread = NULL;
    while ((thread = dp_next_thread(thread)) != NULL && thread->thread_id != _PyRuntime.main_thread) {
    }
    PyContext **slot = thread == NULL ? NULL : (PyContext **)&thread->context;
    while (slot != NULL && *slot != NULL && (*slot)->ctx_entered) {
        slot = &(*slot)->ctx_prev;
    }
    return (PyObject **)slot;
}

PyObject *dp_swap_context(PyObject *context)
{
    PyThreadState *thread = _PyThreadState_GET();
    PyObject *former = thread->context;
    thread->context = context;
    dp_forget_context_values();
    return former;
}

int dp_hold_signals(void)
{
    int *are_held = &dp_host()->signals.are_held;
    if (*are_held || !_Py_IsMainThread()) {
        return 0;
    }
    return *are_held = 1;
}

void dp_hold_signals_afresh(void)
{
    if (_Py_IsMainThread() && dp_host()->signals.are_held) {
        int waited = dp_host()->signals.any_waits;
        dp_host()->signals.any_waits = 0;
        _PyErr_CheckSignalsTstate(_PyThreadState_GET());
        dp_host()->signals.any_waits |= waited;
    }
}

void dp_release_signals(void)
{
    PyInterpreterState *interp = _PyInterpreterState_Main();
    interp->host.signals.are_held = 0;
    if (interp->host.signals.any_waits) {
        _PyHost_ResumeSignals(interp);
    }
}

_PyInterpreterFrame *dp_top_frame(PyThreadState *thread)
{
    return thread->current_frame;
}

__attribute__((no_sanitize_address))
void dp_scan_c_stack(PyThreadState *thread, void (*see)(uintptr_t word, void *arg), void *arg)
{
    /* Each entry to the evaluation loop leaves a frame on the C stack, and saves its caller's
       registers a little above it. */
    enum { SAVED_WORDS = 64, MOST_WORDS = 1 << 27 };
    uintptr_t *low = NULL, *high = NULL;
    for (_PyInterpreterFrame *frame = thread->current_frame; frame != NULL; frame = frame->previous) {
        if (frame->owner == FRAME_OWNED_BY_CSTACK) {
            low = low == NULL ? (uintptr_t *)frame : low;
            high = (uintptr_t *)frame + SAVED_WORDS;
        }
    }
    if (thread != _PyThreadState_GET()) {
        _PyThreadStateImpl *waiting = (_PyThreadStateImpl *)thread;
        for (size_t i = 0; i < Py_ARRAY_LENGTH(waiting->detached_words); i++) {
            see(waiting->detached_words[i], arg);
        }
        low = waiting->detached_sp;
    }
    if (low != NULL && low < high && high - low < MOST_WORDS) {
        for (volatile uintptr_t *word = low; word < high; word++) {
            see(*word, arg);
        }
    }
}

_PyInterpreterFrame *dp_frame_of(PyObject *object)
{
    if (PyFrame_Check(object)) {
        return ((PyFrameObject *)object)->f_frame;
    }
    if (PyGen_CheckExact(object) || PyCoro_CheckExact(object) || PyAsyncGen_CheckExact(object)) {
        PyGenObject *generator = (PyGenObject *)object;
        return generator->gi_frame_state == FRAME_CLEARED ? NULL : (_PyInterpreterFrame *)generator->gi_iframe;
    }
    return NULL;
}

int dp_opcode_caches(int opcode)
{
    return _PyOpcode_Caches[opcode];
}

int dp_opcode_pops(int opcode, int oparg)
{
    return _PyOpcode_num_popped(opcode, oparg);
}

int dp_opcode_jumps(int opcode)
{
    return OPCODE_HAS_JUMP(opcode) != 0;
}

int dp_is_python_class(PyTypeObject *type)
{
    /* ExceptionGroup is made by type(), so it has the private functions that all such classes share. */
    PyTypeObject *model = (PyTypeObject *)_PyInterpreterState_GET()->exc_state.PyExc_ExceptionGroup;
    return (type->tp_flags & (Py_TPFLAGS_HEAPTYPE | Py_TPFLAGS_IMMUTABLETYPE)) == Py_TPFLAGS_HEAPTYPE
        && type->tp_traverse == model->tp_traverse && type->tp_dealloc == model->tp_dealloc
        && ((PyHeapTypeObject *)type)->_ht_tpname == NULL && type->tp_mro != NULL;
}

PyObject *dp_subclass_table(PyTypeObject *type)
{
    if (type->tp_flags & _Py_TPFLAGS_STATIC_BUILTIN) {
        return _PyStaticType_GetState(_PyInterpreterState_GET(), type)->tp_subclasses;
    }
    return type->tp_subclasses;
}

void dp_share_keys(PyTypeObject *type, PyTypeObject *model)
{
    PyDictKeysObject **keys = &((PyHeapTypeObject *)type)->ht_cached_keys;
    PyDictKeysObject *shared = ((PyHeapTypeObject *)model)->ht_cached_keys;
    /* Each instance that is made takes one from dk_usable. */
    if (*keys != NULL && shared != NULL && *keys != shared && (*keys)->dk_usable == SHARED_KEYS_MAX_SIZE) {
        PyType_Modified(type);
        shared->dk_refcnt++;
#ifdef Py_REF_DEBUG
        _Py_IncRefTotal(_PyThreadState_GET());
#endif
        _PyDictKeys_DecRef(*keys);
        *keys = shared;
    }
}

int dp_retype(PyObject *object, PyTypeObject *type)
{
    PyTypeObject *former = Py_TYPE(object);
    /* Values stored inside the object are ordered by its class's keys. */
    if ((former->tp_flags & Py_TPFLAGS_INLINE_VALUES) && _PyObject_InlineValues(object)->valid
        && ((PyHeapTypeObject *)former)->ht_cached_keys != ((PyHeapTypeObject *)type)->ht_cached_keys) {
        PyDictObject *dict = _PyObject_MaterializeManagedDict(object);
        if (dict == NULL || _PyDict_DetachFromObject(dict, object) < 0) {
            return -1;
        }
    }
    Py_SET_TYPE(object, (PyTypeObject *)Py_NewRef(type));
    Py_DECREF(former);
    return 0;
}

void dp_skip_finalizer(PyObject *object)
{
    _PyGC_SET_FINALIZED(object);
}

PyWeakReference **dp_weak_list(PyObject *object)
{
    return _PyType_SUPPORTS_WEAKREFS(Py_TYPE(object)) ? (PyWeakReference **)_PyObject_GET_WEAKREFS_LISTPTR(object) : NULL;
}

int dp_has_general_keys(PyObject *dict)
{
    return !DK_IS_UNICODE(((PyDictObject *)dict)->ma_keys);
}

Py_hash_t *dp_lru_hash(PyObject *object)
{
    /* The start of lru_list_elem in Modules/_functoolsmodule.c. */
    struct link { PyObject_HEAD void *prev, *next; Py_hash_t hash; };
    PyTypeObject *type = Py_TYPE(object);
    if (!(type->tp_flags & Py_TPFLAGS_IMMUTABLETYPE) || strcmp(type->tp_name, "functools._lru_list_elem") != 0) {
        return NULL;
    }
    return &((struct link *)object)->hash;
}

int dp_has_line_data(PyCodeObject *code)
{
    return code->_co_monitoring != NULL && code->_co_monitoring->lines != NULL;
}

int dp_has_shared_keys(PyObject *dict)
{
    return _PyDict_HasSplitTable((PyDictObject *)dict);
}

int dp_instrument(PyCodeObject *code)
{
    return _Py_Instrument(code, _PyInterpreterState_GET());
}
