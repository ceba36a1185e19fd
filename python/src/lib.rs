//! The native half of the Python package. Its public face is in `datafusion_qdag/`.

#![forbid(unsafe_code)]

mod catalog;
mod errors;
mod export;
mod parameters;
mod query;
mod runner;
mod session;
mod tables;
mod warnings;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use super::{query::Query, session::Session};

    /// Runs the `qdag` command, and returns its exit code.
    #[pyfunction]
    fn run_command(py: Python, arguments: Vec<OsString>) -> u8 {
        py.detach(|| datafusion_qdag::command::main(arguments))
    }
}
