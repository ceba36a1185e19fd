//! Definitions for which DataFusion has no plan.

use std::fmt;
use std::sync::{Arc, LazyLock};

use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::logical_expr::{
    CreateMemoryTable, Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore,
};

use super::graph::GraphChange;

/// A node that is the whole plan. It is carried out, and never optimized.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Action {
    ChangeGraph(GraphChange),
    CreateQuadtree(CreateMemoryTable),
}

impl Action {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        if let LogicalPlan::Extension(extension) = plan {
            extension.node.as_any().downcast_ref()
        } else {
            None
        }
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension {
            node: Arc::new(self),
        })
    }
}

impl UserDefinedLogicalNodeCore for Action {
    fn name(&self) -> &str {
        match self {
            Self::ChangeGraph(_) => "ChangePropertyGraph",
            Self::CreateQuadtree(_) => "CreateQuadtreeTable",
        }
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        if let Self::CreateQuadtree(table) = self {
            vec![&table.input]
        } else {
            Vec::new()
        }
    }

    fn schema(&self) -> &DFSchemaRef {
        static EMPTY: LazyLock<DFSchemaRef> = LazyLock::new(|| Arc::new(DFSchema::empty()));
        &EMPTY
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(match (self, inputs.pop()) {
            (Self::CreateQuadtree(table), Some(input)) => Self::CreateQuadtree(CreateMemoryTable {
                input: Arc::new(input),
                ..table.clone()
            }),
            _ => self.clone(),
        })
    }
}
