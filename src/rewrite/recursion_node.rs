//! The logical node of a recursion.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::exec::recursion::program::Program;

/// A program over its inputs. It occurs only within a sealed node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QdagRecursion {
    pub program: Arc<Program>,
    pub inputs: Vec<LogicalPlan>,
    pub schema: DFSchemaRef,
}

impl PartialOrd for QdagRecursion {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let order = (&self.program, &self.inputs).partial_cmp(&(&other.program, &other.inputs));
        order.filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for QdagRecursion {
    fn name(&self) -> &str {
        "QdagRecursion"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "QdagRecursion: {}", self.program)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            inputs,
            ..self.clone()
        })
    }
}
