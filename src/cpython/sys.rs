// Generated from CPython 3.13.5 by `cargo check --features bindgen`. Do not edit.
#![allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks)]
use pyo3::ffi::PyObject;

#[derive(PartialEq, Eq, Copy, Clone, Debug, Hash)]
#[repr(C, align(8))]
pub struct __BindgenOpaqueArray8<T>(pub T);
impl<T: Copy + Default, const N: usize> Default for __BindgenOpaqueArray8<[T; N]> {
    fn default() -> Self {
        Self([<T as Default>::default(); N])
    }
}
pub const Py_TPFLAGS_INLINE_VALUES: u32 = 4;
pub const Py_TPFLAGS_MANAGED_WEAKREF: u32 = 8;
pub const Py_TPFLAGS_MANAGED_DICT: u32 = 16;
pub const Py_TPFLAGS_SEQUENCE: u32 = 32;
pub const Py_TPFLAGS_MAPPING: u32 = 64;
pub const _Py_VISIT_WANTS_SLOT: u32 = 20743;
pub const PY_MONITORING_EVENT_LINE: u32 = 5;
pub const PY_MONITORING_EVENT_INSTRUCTION: u32 = 6;
pub const PY_MONITORING_EVENT_JUMP: u32 = 7;
pub const PY_MONITORING_EVENT_BRANCH: u32 = 8;
pub const PyTrace_CALL: u32 = 0;
pub const PyTrace_EXCEPTION: u32 = 1;
pub const PyTrace_LINE: u32 = 2;
pub const PyTrace_RETURN: u32 = 3;
pub const PyTrace_C_CALL: u32 = 4;
pub const PyTrace_C_EXCEPTION: u32 = 5;
pub const PyTrace_C_RETURN: u32 = 6;
pub const PyTrace_OPCODE: u32 = 7;
pub const BEFORE_ASYNC_WITH: u32 = 1;
pub const BEFORE_WITH: u32 = 2;
pub const BINARY_SUBSCR: u32 = 5;
pub const CHECK_EXC_MATCH: u32 = 7;
pub const CLEANUP_THROW: u32 = 8;
pub const END_ASYNC_FOR: u32 = 10;
pub const END_SEND: u32 = 12;
pub const GET_AITER: u32 = 16;
pub const GET_ANEXT: u32 = 18;
pub const GET_ITER: u32 = 19;
pub const NOP: u32 = 30;
pub const POP_EXCEPT: u32 = 31;
pub const POP_TOP: u32 = 32;
pub const PUSH_EXC_INFO: u32 = 33;
pub const RETURN_VALUE: u32 = 36;
pub const WITH_EXCEPT_START: u32 = 44;
pub const BUILD_TUPLE: u32 = 52;
pub const CALL: u32 = 53;
pub const CALL_FUNCTION_EX: u32 = 54;
pub const CALL_KW: u32 = 57;
pub const DELETE_DEREF: u32 = 64;
pub const DELETE_FAST: u32 = 65;
pub const EXTENDED_ARG: u32 = 71;
pub const FOR_ITER: u32 = 72;
pub const JUMP_BACKWARD: u32 = 77;
pub const JUMP_BACKWARD_NO_INTERRUPT: u32 = 78;
pub const JUMP_FORWARD: u32 = 79;
pub const LIST_APPEND: u32 = 80;
pub const LOAD_ATTR: u32 = 82;
pub const LOAD_CONST: u32 = 83;
pub const LOAD_DEREF: u32 = 84;
pub const LOAD_FAST: u32 = 85;
pub const LOAD_FAST_AND_CLEAR: u32 = 86;
pub const LOAD_FAST_CHECK: u32 = 87;
pub const LOAD_FAST_LOAD_FAST: u32 = 88;
pub const LOAD_GLOBAL: u32 = 91;
pub const LOAD_NAME: u32 = 92;
pub const MAP_ADD: u32 = 95;
pub const POP_JUMP_IF_FALSE: u32 = 97;
pub const POP_JUMP_IF_NONE: u32 = 98;
pub const POP_JUMP_IF_NOT_NONE: u32 = 99;
pub const POP_JUMP_IF_TRUE: u32 = 100;
pub const RAISE_VARARGS: u32 = 101;
pub const RERAISE: u32 = 102;
pub const RETURN_CONST: u32 = 103;
pub const SEND: u32 = 104;
pub const SET_ADD: u32 = 105;
pub const STORE_ATTR: u32 = 108;
pub const STORE_DEREF: u32 = 109;
pub const STORE_FAST: u32 = 110;
pub const STORE_FAST_LOAD_FAST: u32 = 111;
pub const STORE_FAST_STORE_FAST: u32 = 112;
pub const STORE_GLOBAL: u32 = 113;
pub const STORE_NAME: u32 = 114;
pub const SWAP: u32 = 115;
pub const RESUME: u32 = 149;
pub const STORE_FAST_MAYBE_NULL: u32 = 267;
pub const PY_MONITORING_SYS_PROFILE_ID: u32 = 6;
pub type Py_ssize_t = isize;
pub type Py_hash_t = Py_ssize_t;
pub type PyTypeObject = _typeobject;
pub type PyFrameObject = _frame;
pub type PyThreadState = _ts;
#[repr(C)]
pub struct PyVarObject {
    pub ob_base: PyObject,
    pub ob_size: Py_ssize_t,
}
pub type ternaryfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: *mut PyObject) -> *mut PyObject,
>;
pub type inquiry = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject) -> ::std::os::raw::c_int>;
pub type visitproc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut ::std::os::raw::c_void) -> ::std::os::raw::c_int,
>;
pub type traverseproc = ::std::option::Option<
    unsafe extern "C" fn(
        arg1: *mut PyObject,
        arg2: visitproc,
        arg3: *mut ::std::os::raw::c_void,
    ) -> ::std::os::raw::c_int,
>;
pub type freefunc = ::std::option::Option<unsafe extern "C" fn(arg1: *mut ::std::os::raw::c_void)>;
pub type destructor = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject)>;
pub type getattrfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut ::std::os::raw::c_char) -> *mut PyObject,
>;
pub type getattrofunc =
    ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject) -> *mut PyObject>;
pub type setattrfunc = ::std::option::Option<
    unsafe extern "C" fn(
        arg1: *mut PyObject,
        arg2: *mut ::std::os::raw::c_char,
        arg3: *mut PyObject,
    ) -> ::std::os::raw::c_int,
>;
pub type setattrofunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: *mut PyObject) -> ::std::os::raw::c_int,
>;
pub type reprfunc = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject) -> *mut PyObject>;
pub type hashfunc = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject) -> Py_hash_t>;
pub type richcmpfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: ::std::os::raw::c_int) -> *mut PyObject,
>;
pub type getiterfunc = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject) -> *mut PyObject>;
pub type iternextfunc = ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyObject) -> *mut PyObject>;
pub type descrgetfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: *mut PyObject) -> *mut PyObject,
>;
pub type descrsetfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: *mut PyObject) -> ::std::os::raw::c_int,
>;
pub type initproc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyObject, arg2: *mut PyObject, arg3: *mut PyObject) -> ::std::os::raw::c_int,
>;
pub type newfunc = ::std::option::Option<
    unsafe extern "C" fn(arg1: *mut PyTypeObject, arg2: *mut PyObject, arg3: *mut PyObject) -> *mut PyObject,
>;
pub type allocfunc =
    ::std::option::Option<unsafe extern "C" fn(arg1: *mut PyTypeObject, arg2: Py_ssize_t) -> *mut PyObject>;
pub type vectorcallfunc = ::std::option::Option<
    unsafe extern "C" fn(
        callable: *mut PyObject,
        args: *const *mut PyObject,
        nargsf: usize,
        kwnames: *mut PyObject,
    ) -> *mut PyObject,
>;
#[repr(C)]
#[repr(align(8))]
pub struct PyNumberMethods {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 288usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct PySequenceMethods {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 80usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct PyMappingMethods {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 24usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct PyAsyncMethods {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 32usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct PyBufferProcs {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 16usize]>,
}
#[repr(C)]
pub struct _typeobject {
    pub ob_base: PyVarObject,
    pub tp_name: *const ::std::os::raw::c_char,
    pub tp_basicsize: Py_ssize_t,
    pub tp_itemsize: Py_ssize_t,
    pub tp_dealloc: destructor,
    pub tp_vectorcall_offset: Py_ssize_t,
    pub tp_getattr: getattrfunc,
    pub tp_setattr: setattrfunc,
    pub tp_as_async: *mut PyAsyncMethods,
    pub tp_repr: reprfunc,
    pub tp_as_number: *mut PyNumberMethods,
    pub tp_as_sequence: *mut PySequenceMethods,
    pub tp_as_mapping: *mut PyMappingMethods,
    pub tp_hash: hashfunc,
    pub tp_call: ternaryfunc,
    pub tp_str: reprfunc,
    pub tp_getattro: getattrofunc,
    pub tp_setattro: setattrofunc,
    pub tp_as_buffer: *mut PyBufferProcs,
    pub tp_flags: ::std::os::raw::c_ulong,
    pub tp_doc: *const ::std::os::raw::c_char,
    pub tp_traverse: traverseproc,
    pub tp_clear: inquiry,
    pub tp_richcompare: richcmpfunc,
    pub tp_weaklistoffset: Py_ssize_t,
    pub tp_iter: getiterfunc,
    pub tp_iternext: iternextfunc,
    pub tp_methods: *mut PyMethodDef,
    pub tp_members: *mut PyMemberDef,
    pub tp_getset: *mut PyGetSetDef,
    pub tp_base: *mut PyTypeObject,
    pub tp_dict: *mut PyObject,
    pub tp_descr_get: descrgetfunc,
    pub tp_descr_set: descrsetfunc,
    pub tp_dictoffset: Py_ssize_t,
    pub tp_init: initproc,
    pub tp_alloc: allocfunc,
    pub tp_new: newfunc,
    pub tp_free: freefunc,
    pub tp_is_gc: inquiry,
    pub tp_bases: *mut PyObject,
    pub tp_mro: *mut PyObject,
    pub tp_cache: *mut PyObject,
    pub tp_subclasses: *mut ::std::os::raw::c_void,
    pub tp_weaklist: *mut PyObject,
    pub tp_del: destructor,
    pub tp_version_tag: ::std::os::raw::c_uint,
    pub tp_finalize: destructor,
    pub tp_vectorcall: vectorcallfunc,
    pub tp_watched: ::std::os::raw::c_uchar,
    pub tp_versions_used: u16,
}
#[repr(C)]
pub struct _specialization_cache {
    pub getitem: *mut PyObject,
    pub getitem_version: u32,
    pub init: *mut PyObject,
}
#[repr(C)]
pub struct _heaptypeobject {
    pub ht_type: PyTypeObject,
    pub as_async: PyAsyncMethods,
    pub as_number: PyNumberMethods,
    pub as_mapping: PyMappingMethods,
    pub as_sequence: PySequenceMethods,
    pub as_buffer: PyBufferProcs,
    pub ht_name: *mut PyObject,
    pub ht_slots: *mut PyObject,
    pub ht_qualname: *mut PyObject,
    pub ht_cached_keys: *mut _dictkeysobject,
    pub ht_module: *mut PyObject,
    pub _ht_tpname: *mut ::std::os::raw::c_char,
    pub _spec_cache: _specialization_cache,
}
pub type PyHeapTypeObject = _heaptypeobject;
pub type PyDictKeysObject = _dictkeysobject;
#[repr(C)]
#[repr(align(8))]
pub struct PyMethodDef {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 32usize]>,
}
#[repr(C)]
pub struct PyFunctionObject {
    pub ob_base: PyObject,
    pub func_globals: *mut PyObject,
    pub func_builtins: *mut PyObject,
    pub func_name: *mut PyObject,
    pub func_qualname: *mut PyObject,
    pub func_code: *mut PyObject,
    pub func_defaults: *mut PyObject,
    pub func_kwdefaults: *mut PyObject,
    pub func_closure: *mut PyObject,
    pub func_doc: *mut PyObject,
    pub func_dict: *mut PyObject,
    pub func_weakreflist: *mut PyObject,
    pub func_module: *mut PyObject,
    pub func_annotations: *mut PyObject,
    pub func_typeparams: *mut PyObject,
    pub vectorcall: vectorcallfunc,
    pub func_version: u32,
}
#[repr(C)]
#[repr(align(8))]
pub struct _PyCoCached {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 32usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct _PyExecutorArray {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 16usize]>,
}
#[repr(C)]
#[repr(align(8))]
pub struct _PyCoMonitoringData {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 64usize]>,
}
#[repr(C)]
pub struct PyCodeObject {
    pub ob_base: PyVarObject,
    pub co_consts: *mut PyObject,
    pub co_names: *mut PyObject,
    pub co_exceptiontable: *mut PyObject,
    pub co_flags: ::std::os::raw::c_int,
    pub co_argcount: ::std::os::raw::c_int,
    pub co_posonlyargcount: ::std::os::raw::c_int,
    pub co_kwonlyargcount: ::std::os::raw::c_int,
    pub co_stacksize: ::std::os::raw::c_int,
    pub co_firstlineno: ::std::os::raw::c_int,
    pub co_nlocalsplus: ::std::os::raw::c_int,
    pub co_framesize: ::std::os::raw::c_int,
    pub co_nlocals: ::std::os::raw::c_int,
    pub co_ncellvars: ::std::os::raw::c_int,
    pub co_nfreevars: ::std::os::raw::c_int,
    pub co_version: u32,
    pub co_localsplusnames: *mut PyObject,
    pub co_localspluskinds: *mut PyObject,
    pub co_filename: *mut PyObject,
    pub co_name: *mut PyObject,
    pub co_qualname: *mut PyObject,
    pub co_linetable: *mut PyObject,
    pub co_weakreflist: *mut PyObject,
    pub co_executors: *mut _PyExecutorArray,
    pub _co_cached: *mut _PyCoCached,
    pub _co_instrumentation_version: usize,
    pub _co_monitoring: *mut _PyCoMonitoringData,
    pub _co_firsttraceable: ::std::os::raw::c_int,
    pub co_extra: *mut ::std::os::raw::c_void,
    pub co_code_adaptive: [::std::os::raw::c_char; 1usize],
}
pub type PyTracebackObject = _traceback;
#[repr(C)]
pub struct _traceback {
    pub ob_base: PyObject,
    pub tb_next: *mut PyTracebackObject,
    pub tb_frame: *mut PyFrameObject,
    pub tb_lasti: ::std::os::raw::c_int,
    pub tb_lineno: ::std::os::raw::c_int,
}
pub type Py_tracefunc = ::std::option::Option<
    unsafe extern "C" fn(
        arg1: *mut PyObject,
        arg2: *mut PyFrameObject,
        arg3: ::std::os::raw::c_int,
        arg4: *mut PyObject,
    ) -> ::std::os::raw::c_int,
>;
#[repr(C)]
#[repr(align(8))]
pub struct _ts {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 304usize]>,
}
#[repr(C)]
pub struct _ts__bindgen_ty_1 {
    pub _bindgen_align: [u32; 0],
    pub _bindgen_opaque_blob: u32,
}
#[repr(C)]
#[repr(align(8))]
pub struct PyGetSetDef {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 40usize]>,
}
#[repr(C)]
pub struct PyMemberDef {
    pub name: *const ::std::os::raw::c_char,
    pub type_: ::std::os::raw::c_int,
    pub offset: Py_ssize_t,
    pub flags: ::std::os::raw::c_int,
    pub doc: *const ::std::os::raw::c_char,
}
pub type PyWeakReference = _PyWeakReference;
#[repr(C)]
pub struct _PyWeakReference {
    pub ob_base: PyObject,
    pub wr_object: *mut PyObject,
    pub wr_callback: *mut PyObject,
    pub hash: Py_hash_t,
    pub wr_prev: *mut PyWeakReference,
    pub wr_next: *mut PyWeakReference,
    pub vectorcall: vectorcallfunc,
}
pub type PyTime_t = i64;
#[repr(C)]
pub struct PyGC_Head {
    pub _gc_next: usize,
    pub _gc_prev: usize,
}
#[repr(C)]
#[repr(align(2))]
pub struct _Py_CODEUNIT {
    pub _bindgen_opaque_blob: u16,
}
#[repr(C)]
pub struct _Py_CODEUNIT__bindgen_ty_1 {
    pub code: u8,
    pub arg: u8,
}
#[repr(C)]
pub struct _PyHostState {
    pub remap: *mut PyObject,
    pub cache_created: *mut PyObject,
    pub finalizing: *mut PyObject,
    pub hidden_threads: ::std::os::raw::c_int,
    pub module_starts: *mut PyObject,
    pub exclusive: _PyHostState__bindgen_ty_1,
    pub frame_unwinds: *mut PyObject,
    pub signals: _PyHostState__bindgen_ty_2,
    pub deputy: *mut PyThreadState,
}
#[repr(C)]
pub struct _PyHostState__bindgen_ty_1 {
    pub thread: *mut PyThreadState,
    pub patience: PyTime_t,
    pub deadline: PyTime_t,
    pub away_since: PyTime_t,
    pub waits_for_lock: ::std::os::raw::c_int,
}
#[repr(C)]
pub struct _PyHostState__bindgen_ty_2 {
    pub are_held: ::std::os::raw::c_int,
    pub any_waits: ::std::os::raw::c_int,
}
#[repr(C)]
#[repr(align(8))]
pub struct _frame {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 72usize]>,
}
pub const FRAME_OWNED_BY_THREAD: _frameowner = 0;
pub const FRAME_OWNED_BY_GENERATOR: _frameowner = 1;
pub const FRAME_OWNED_BY_FRAME_OBJECT: _frameowner = 2;
pub const FRAME_OWNED_BY_CSTACK: _frameowner = 3;
pub type _frameowner = ::std::os::raw::c_uint;
#[repr(C)]
pub struct _PyInterpreterFrame {
    pub f_executable: *mut PyObject,
    pub previous: *mut _PyInterpreterFrame,
    pub f_funcobj: *mut PyObject,
    pub f_globals: *mut PyObject,
    pub f_builtins: *mut PyObject,
    pub f_locals: *mut PyObject,
    pub frame_obj: *mut PyFrameObject,
    pub instr_ptr: *mut _Py_CODEUNIT,
    pub stacktop: ::std::os::raw::c_int,
    pub return_offset: u16,
    pub owner: ::std::os::raw::c_char,
    pub localsplus: [*mut PyObject; 1usize],
}
pub type _PyMonitoringEventSet = u32;
#[repr(C)]
#[repr(align(8))]
pub struct _dictkeysobject {
    pub _bindgen_opaque_blob: __BindgenOpaqueArray8<[u8; 32usize]>,
}
unsafe extern "C" {
    pub fn _PyType_Lookup(arg1: *mut PyTypeObject, arg2: *mut PyObject) -> *mut PyObject;
    pub fn PyType_GetDict(arg1: *mut PyTypeObject) -> *mut PyObject;
    pub fn _PyObject_GetDictPtr(arg1: *mut PyObject) -> *mut *mut PyObject;
    pub static mut PyODict_Type: PyTypeObject;
    pub static mut PyFunction_Type: PyTypeObject;
    pub static mut PyClassMethod_Type: PyTypeObject;
    pub static mut PyStaticMethod_Type: PyTypeObject;
    pub static mut PyMethod_Type: PyTypeObject;
    pub static mut PyInstanceMethod_Type: PyTypeObject;
    pub static mut PyCode_Type: PyTypeObject;
    pub fn PyCode_Addr2Line(arg1: *mut PyCodeObject, arg2: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn PyUnstable_Code_GetExtra(
        code: *mut PyObject,
        index: Py_ssize_t,
        extra: *mut *mut ::std::os::raw::c_void,
    ) -> ::std::os::raw::c_int;
    pub fn PyUnstable_Code_SetExtra(
        code: *mut PyObject,
        index: Py_ssize_t,
        extra: *mut ::std::os::raw::c_void,
    ) -> ::std::os::raw::c_int;
    pub static mut PyFrame_Type: PyTypeObject;
    pub fn PyFrame_GetBack(frame: *mut PyFrameObject) -> *mut PyFrameObject;
    pub fn PyFrame_GetLocals(frame: *mut PyFrameObject) -> *mut PyObject;
    pub fn PyFrame_GetGlobals(frame: *mut PyFrameObject) -> *mut PyObject;
    pub fn PyFrame_GetBuiltins(frame: *mut PyFrameObject) -> *mut PyObject;
    pub fn PyFrame_GetVar(frame: *mut PyFrameObject, name: *mut PyObject) -> *mut PyObject;
    pub static mut PyCell_Type: PyTypeObject;
    pub fn PyCell_New(arg1: *mut PyObject) -> *mut PyObject;
    pub static mut PyGen_Type: PyTypeObject;
    pub static mut PyCoro_Type: PyTypeObject;
    pub static mut PyAsyncGen_Type: PyTypeObject;
    pub static mut _PyWeakref_RefType: PyTypeObject;
    pub static mut _PyWeakref_ProxyType: PyTypeObject;
    pub static mut _PyWeakref_CallableProxyType: PyTypeObject;
    pub fn PyTime_MonotonicRaw(result: *mut PyTime_t) -> ::std::os::raw::c_int;
    pub static mut PyContextVar_Type: PyTypeObject;
    pub fn PyContext_New() -> *mut PyObject;
    pub fn PyCompile_OpcodeStackEffectWithJump(
        opcode: ::std::os::raw::c_int,
        oparg: ::std::os::raw::c_int,
        jump: ::std::os::raw::c_int,
    ) -> ::std::os::raw::c_int;
    pub fn Py_RunMain() -> ::std::os::raw::c_int;
    pub fn PyEval_SetTrace(arg1: Py_tracefunc, arg2: *mut PyObject);
    pub fn PyEval_SetTraceAllThreads(arg1: Py_tracefunc, arg2: *mut PyObject);
    pub fn PyUnstable_Eval_RequestCodeExtraIndex(arg1: freefunc) -> Py_ssize_t;
    pub fn _PyFunction_SetVersion(func: *mut PyFunctionObject, version: u32);
    pub fn _PyDict_Rehash(dict: *mut PyObject, hashes: *const Py_hash_t);
    pub fn _PyODict_Rehash(odict: *mut PyObject, hashes: *const Py_hash_t);
    pub fn _PySet_Rehash(set: *mut PyObject, hashes: *const Py_hash_t) -> ::std::os::raw::c_int;
    pub fn _PySetIter_GetSet(iterator: *mut PyObject) -> *mut PyObject;
    pub fn _PySetIter_Detach(iterator: *mut PyObject) -> ::std::os::raw::c_int;
    pub fn _PyType_NewWithoutHooks(metatype: *mut PyTypeObject, args: *mut PyObject) -> *mut PyObject;
    pub fn _PyType_Refresh(type_: *mut PyTypeObject);
    pub fn _PyType_SetLinked(type_: *mut PyTypeObject, linked: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn _PyMonitoring_RegisterCallback(
        tool_id: ::std::os::raw::c_int,
        event_id: ::std::os::raw::c_int,
        obj: *mut PyObject,
    ) -> *mut PyObject;
    pub fn _PyMonitoring_SetLocalEvents(
        code: *mut PyCodeObject,
        tool_id: ::std::os::raw::c_int,
        events: _PyMonitoringEventSet,
    ) -> ::std::os::raw::c_int;
    pub fn _PyDict_Next(
        mp: *mut PyObject,
        pos: *mut Py_ssize_t,
        key: *mut *mut PyObject,
        value: *mut *mut PyObject,
        hash: *mut Py_hash_t,
    ) -> ::std::os::raw::c_int;
    pub fn _PySet_NextEntry(
        set: *mut PyObject,
        pos: *mut Py_ssize_t,
        key: *mut *mut PyObject,
        hash: *mut Py_hash_t,
    ) -> ::std::os::raw::c_int;
    pub fn dp_initialize(
        argc: ::std::os::raw::c_int,
        argv: *const *mut ::std::os::raw::c_char,
        home: *const ::std::os::raw::c_char,
        executable: *const ::std::os::raw::c_char,
    );
    pub fn dp_host() -> *mut _PyHostState;
    pub fn dp_generation(index: ::std::os::raw::c_int) -> *mut PyGC_Head;
    pub fn dp_visit_roots(visit: visitproc, arg: *mut ::std::os::raw::c_void) -> ::std::os::raw::c_int;
    pub fn dp_forget_context_values();
    pub fn dp_bump_abc_token(module: *mut PyObject);
    pub fn dp_next_thread(thread: *mut PyThreadState) -> *mut PyThreadState;
    pub fn dp_this_thread() -> *mut PyThreadState;
    pub fn dp_main_context() -> *mut *mut PyObject;
    pub fn dp_swap_context(context: *mut PyObject) -> *mut PyObject;
    pub fn dp_hold_signals() -> ::std::os::raw::c_int;
    pub fn dp_hold_signals_afresh();
    pub fn dp_release_signals();
    pub fn dp_top_frame(thread: *mut PyThreadState) -> *mut _PyInterpreterFrame;
    pub fn dp_scan_c_stack(
        thread: *mut PyThreadState,
        see: ::std::option::Option<unsafe extern "C" fn(word: usize, arg: *mut ::std::os::raw::c_void)>,
        arg: *mut ::std::os::raw::c_void,
    );
    pub fn dp_frame_of(object: *mut PyObject) -> *mut _PyInterpreterFrame;
    pub fn dp_opcode_caches(opcode: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_opcode_pops(opcode: ::std::os::raw::c_int, oparg: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_opcode_jumps(opcode: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_is_python_class(type_: *mut PyTypeObject) -> ::std::os::raw::c_int;
    pub fn dp_subclass_table(type_: *mut PyTypeObject) -> *mut PyObject;
    pub fn dp_share_keys(type_: *mut PyTypeObject, model: *mut PyTypeObject);
    pub fn dp_retype(object: *mut PyObject, type_: *mut PyTypeObject) -> ::std::os::raw::c_int;
    pub fn dp_skip_finalizer(object: *mut PyObject);
    pub fn dp_weak_list(object: *mut PyObject) -> *mut *mut PyWeakReference;
    pub fn dp_has_general_keys(dict: *mut PyObject) -> ::std::os::raw::c_int;
    pub fn dp_lru_hash(object: *mut PyObject) -> *mut Py_hash_t;
    pub fn dp_has_line_data(code: *mut PyCodeObject) -> ::std::os::raw::c_int;
    pub fn dp_instrument(code: *mut PyCodeObject) -> ::std::os::raw::c_int;
    pub fn dp_has_shared_keys(dict: *mut PyObject) -> ::std::os::raw::c_int;
    pub fn dp_set_entry_hook(entry: ::std::option::Option<unsafe extern "C" fn()>) -> ::std::os::raw::c_int;
    pub fn dp_entering_code() -> *mut PyObject;
    pub fn dp_remove_tracer(
        tracer: ::std::option::Option<
            unsafe extern "C" fn(
                arg1: *mut PyObject,
                arg2: *mut PyFrameObject,
                arg3: ::std::os::raw::c_int,
                arg4: *mut PyObject,
            ) -> ::std::os::raw::c_int,
        >,
    );
    pub fn dp_mute_line(code: *mut PyCodeObject, tool: ::std::os::raw::c_int, offset: ::std::os::raw::c_int);
    pub fn dp_quieten(direction: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_exchange_tracing(depth: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_current_event() -> ::std::os::raw::c_int;
    pub fn dp_thread_ident(thread: *mut PyThreadState) -> ::std::os::raw::c_ulong;
    pub fn dp_impersonate(model: *mut PyThreadState);
    pub fn dp_instruction_at(code: *mut PyCodeObject, offset: ::std::os::raw::c_int) -> ::std::os::raw::c_int;
    pub fn dp_on_exit(
        hook: ::std::option::Option<
            unsafe extern "C" fn(status: ::std::os::raw::c_int, unused: *mut ::std::os::raw::c_void),
        >,
    );
}
