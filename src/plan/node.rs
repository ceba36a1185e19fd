//! The logical nodes that the rule leaves in a plan.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::exec::Query;

/// A formula over its inputs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QdagJoin {
    pub query: Arc<Query>,
    inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
    /// The subplan that it took the place of, while their columns are the same and no
    /// other rule has changed the inputs.
    replaced: Option<Arc<LogicalPlan>>,
    reason: &'static str,
}

impl QdagJoin {
    pub fn new(
        query: Query,
        inputs: Vec<LogicalPlan>,
        schema: DFSchemaRef,
        replaced: Option<LogicalPlan>,
        reason: &'static str,
    ) -> Self {
        Self { query: Arc::new(query), inputs, schema, replaced: replaced.map(Arc::new), reason }
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        if let LogicalPlan::Extension(extension) = plan { extension.node.as_any().downcast_ref() } else { None }
    }

    /// The plan to read in its place, so that a later pass can fuse it with what is above.
    pub fn absorbable(&self) -> Option<&LogicalPlan> {
        self.replaced.as_deref().filter(|_| !self.query.counts())
    }
}

impl PartialOrd for QdagJoin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (&self.query, &self.inputs)
            .partial_cmp(&(&other.query, &other.inputs))
            .filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for QdagJoin {
    fn name(&self) -> &str {
        "QdagJoin"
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
        write!(f, "QdagJoin: {}, because {}", self.query.describe(), self.reason)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let replaced = self.replaced.clone().filter(|_| inputs == self.inputs);
        Ok(Self {
            query: Arc::clone(&self.query),
            inputs,
            schema: Arc::clone(&self.schema),
            replaced,
            reason: self.reason,
        })
    }
}

/// Passes its input on, and says something about it in EXPLAIN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct QdagNote {
    input: LogicalPlan,
    pub note: Note,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Note {
    /// The join under it was left to DataFusion, for this reason.
    Kept(&'static str),
    /// The `original` plan is run instead if an input turns out to be unbounded, or if it
    /// `spills` where the operator cannot and memory is limited.
    Fallback { original: Arc<LogicalPlan>, spills: bool },
}

impl Note {
    pub fn on(self, input: LogicalPlan) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(QdagNote { input, note: self }) })
    }
}

/// Whether the rule made this node.
pub fn is_own(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Extension(Extension { node }) if node.as_any().is::<QdagJoin>() || node.as_any().is::<QdagNote>())
}

impl UserDefinedLogicalNodeCore for QdagNote {
    fn name(&self) -> &str {
        "QdagNote"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.note {
            Note::Kept(reason) => write!(f, "QdagNote: left to DataFusion, because {reason}"),
            Note::Fallback { spills, .. } => write!(
                f,
                "QdagNote: rewritten, unless an input is unbounded{}",
                if *spills { " or memory is limited" } else { "" }
            ),
        }
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { input: inputs.swap_remove(0), note: self.note.clone() })
    }
}
