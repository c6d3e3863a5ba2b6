//! Regenerates src/cpython/sys.rs from the shim and the patched headers.

use std::path::Path;

use crate::steps::Result;

const TYPES: &str = "PyGC_Head|PyHeapTypeObject|PyFunctionObject|PyCodeObject|PyWeakReference|\
    PyMemberDef|_PyInterpreterFrame|_frameowner|_PyHostState";
const FIELD_TYPES: &str = "PyTypeObject|_typeobject|_heaptypeobject|PyVarObject|_PyWeakReference|_specialization_cache|\
    Py_ssize_t|Py_hash_t|PyTime_t|PyThreadState|PyFrameObject|PyDictKeysObject|destructor|inquiry|\
    (visit|traverse|init)proc|[gs]etattro?func|descr[gs]etfunc|\
    (ternary|free|repr|hash|richcmp|getiter|iternext|new|alloc|vectorcall)func";
const OPAQUE_TYPES: &str = "_ts|_ts_.*|_frame|_dictkeysobject|Py[A-Za-z]*Methods|PyBufferProcs|PyMethodDef|PyGetSetDef|\
    _PyCoCached|_PyCoMonitoringData|_PyExecutorArray|_Py_CODEUNIT";
const FUNCTIONS: &str = "dp_.*|Py_RunMain|_PyDict_Rehash|_PyODict_Rehash|_PySet_Rehash|_PySetIter_.*|_PyType_NewWithoutHooks|\
    _PyType_Refresh|_PyType_SetLinked|_PyDict_Next|_PySet_NextEntry|_PyType_Lookup|\
    PyCompile_OpcodeStackEffectWithJump|PyType_GetDict|_PyObject_GetDictPtr|PyTime_MonotonicRaw|_PyFunction_SetVersion|\
    PyContext_New";
const VARIABLES: &str = "Py(ODict|Function|Method|Cell|Code|Frame|Gen|Coro|AsyncGen|ContextVar|InstanceMethod|StaticMethod|\
    ClassMethod)_Type|_PyWeakref_.*Type|_Py_VISIT_WANTS_SLOT|Py_TPFLAGS_(INLINE_VALUES|MANAGED_DICT|MANAGED_WEAKREF|SEQUENCE|MAPPING)|\
    EXTENDED_ARG|JUMP_(FORWARD|BACKWARD|BACKWARD_NO_INTERRUPT)|RETURN_(VALUE|CONST)|RAISE_VARARGS|RERAISE|FOR_ITER|\
    (LOAD|STORE|DELETE)_FAST.*|STORE_(NAME|GLOBAL|ATTR)|(LOAD|STORE)_DEREF|NOP|BEFORE_(ASYNC_)?WITH|GET_A?ITER|RESUME|LOAD_CONST|POP_JUMP_IF_.*";
const DEBUGGER_ITEMS: &str = "PyEval_SetTrace(AllThreads)?|Py_tracefunc|PyTrace_.*|PyUnstable_Code_[GS]etExtra|\
    PyUnstable_Eval_RequestCodeExtraIndex|PyCode_Addr2Line|PyFrame_Get(Back|Globals|Locals|Builtins|Var)|PY_MONITORING_EVENT_(INSTRUCTION|LINE|JUMP)|\
    PUSH_EXC_INFO|POP_EXCEPT|WITH_EXCEPT_START|CHECK_EXC_MATCH|END_ASYNC_FOR|CLEANUP_THROW|BUILD_TUPLE|GET_ANEXT|\
    LOAD_(NAME|GLOBAL|ATTR)|LIST_APPEND|SET_ADD|MAP_ADD|CALL(_KW|_FUNCTION_EX)?|(END_)?SEND|POP_TOP|SWAP|PyCell_New";
const MOVING_ITEMS: &str = "_PyMonitoring_(RegisterCallback|SetLocalEvents)|_PyMonitoringEventSet|\
    PY_MONITORING_(SYS_PROFILE_ID|EVENT_BRANCH)|DELETE_DEREF|BINARY_SUBSCR|PyTracebackObject|_traceback";

pub fn generate(headers: &Path) -> Result<()> {
    bindgen::builder()
        .header("src/cpython/shim.h")
        .clang_args([headers, &headers.join("internal")].map(|folder| format!("-I{}", folder.display())))
        .allowlist_type(TYPES)
        .allowlist_function(FUNCTIONS)
        .allowlist_var(VARIABLES)
        .allowlist_item(DEBUGGER_ITEMS)
        .allowlist_item(MOVING_ITEMS)
        .blocklist_type("PyObject|_object")
        .allowlist_recursively(false)
        .allowlist_type(FIELD_TYPES)
        .allowlist_type(OPAQUE_TYPES)
        .opaque_type(OPAQUE_TYPES)
        .derive_copy(false)
        .derive_debug(false)
        .layout_tests(false)
        .generate_comments(false)
        .prepend_enum_name(false)
        .merge_extern_blocks(true)
        .disable_header_comment()
        .raw_line("// Generated from CPython 3.13.5 by `cargo check --features bindgen`. Do not edit.")
        .raw_line("#![allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks)]")
        .raw_line("use pyo3::ffi::PyObject;")
        .generate()?
        .write_to_file("src/cpython/sys.rs")?;
    Ok(())
}
