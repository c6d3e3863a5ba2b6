//! Rust values that are stored on a code object, and freed with it (PEP 523).

use std::ffi::c_void;
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};

use super::stack::Code;
use super::sys;

/// One slot on every code object. A value must not own a Python object: the collector cannot see it there.
pub struct Extra<T> {
    index: OnceLock<isize>,
    holds: PhantomData<Arc<T>>,
}

impl<T: Send + Sync> Extra<T> {
    pub const fn new() -> Self {
        Self { index: OnceLock::new(), holds: PhantomData }
    }

    unsafe extern "C" fn free(value: *mut c_void) {
        if !value.is_null() {
            // SAFETY: `set` made the pointer, and CPython frees each once.
            drop(unsafe { Arc::from_raw(value.cast::<T>()) });
        }
    }

    /// `None` if other tools have taken every slot.
    fn index(&self, _: &Code) -> Option<isize> {
        // SAFETY: the code object proves that the GIL is held.
        let request = || unsafe { sys::PyUnstable_Eval_RequestCodeExtraIndex(Some(Self::free)) };
        Some(*self.index.get_or_init(request)).filter(|&index| index >= 0)
    }

    pub fn get(&self, code: &Code) -> Option<Arc<T>> {
        let mut value = std::ptr::null_mut();
        // SAFETY: this is a code object, and our slot holds null or what `set` stored, which it still owns.
        unsafe {
            sys::PyUnstable_Code_GetExtra(code.0.as_ptr(), self.index(code)?, &mut value);
            (!value.is_null()).then(|| {
                Arc::increment_strong_count(value.cast::<T>());
                Arc::from_raw(value.cast::<T>())
            })
        }
    }

    /// Stores `value`, if there is room.
    pub fn set(&self, code: &Code, value: Arc<T>) {
        let Some(index) = self.index(code) else { return };
        let value = Arc::into_raw(value).cast_mut().cast();
        // SAFETY: this is a code object, which frees its former value and owns the new one unless the call fails.
        unsafe {
            if sys::PyUnstable_Code_SetExtra(code.0.as_ptr(), index, value) < 0 {
                pyo3::ffi::PyErr_Clear();
                Self::free(value);
            }
        }
    }
}
