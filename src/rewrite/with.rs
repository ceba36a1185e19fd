//! The logical nodes by which the operators of a union, or other parts of a plan, share an input.
//!
//! A subplan that runs twice can give other rows, as a sum of floats or a `DISTINCT ON` does. The
//! operators' parts would then not fit together.

use std::cmp::Ordering;
use std::fmt;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNodeCore};

/// The rows of its first input, in which a [`WithScan`] stands for each of the others. No
/// optimizer rule sees it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct With(pub Vec<LogicalPlan>);

impl UserDefinedLogicalNodeCore for With {
    fn name(&self) -> &str {
        "QdagWith"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.0.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0[0].schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagWith")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self(inputs))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WithScan {
    pub index: usize,
    pub schema: DFSchemaRef,
}

impl PartialOrd for WithScan {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.index
            .partial_cmp(&other.index)
            .filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for WithScan {
    fn name(&self) -> &str {
        "QdagWithScan"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "QdagWithScan: input={}", self.index + 1)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}
