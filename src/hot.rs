//! The built-in `hot` module. Each part of the program adds its own names.

use pyo3::prelude::*;

/// Reload modules in place, keeping the program's state.
#[pymodule]
pub fn hot(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(crate::debug::telemetry::status, module)?)?;
    module.add_function(wrap_pyfunction!(crate::debug::telemetry::telemetry, module)?)?;
    crate::reload::api::add_to(module)?;
    module.add("type_stubs", crate::host::HOT_STUBS)?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
