//! DataFusion's errors as Python's exceptions.

use datafusion::error::DataFusionError;
use datafusion_qdag::command::describe;
use pyo3::{PyErr, import_exception};

import_exception!(datafusion_qdag, PlanError);
import_exception!(datafusion_qdag, ExecutionError);
import_exception!(datafusion_qdag, MemoryLimitError);

pub fn exception(error: DataFusionError) -> PyErr {
    use DataFusionError::{
        Configuration, NotImplemented, Plan, ResourcesExhausted, SQL, SchemaError,
    };
    let text = describe(&error);
    match error.find_root() {
        SQL(..) | Plan(_) | SchemaError(..) | NotImplemented(_) | Configuration(_) => {
            PlanError::new_err(text)
        }
        ResourcesExhausted(_) => MemoryLimitError::new_err(text),
        _ => ExecutionError::new_err(text),
    }
}
