//! The logical nodes that the rule leaves in a plan.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};

use super::recursion_node::QdagRecursion;
use super::with::{With, WithScan};
use crate::exec::{Query, Rationale};

pub fn extension(node: impl UserDefinedLogicalNode + 'static) -> LogicalPlan {
    LogicalPlan::Extension(Extension {
        node: Arc::new(node),
    })
}

/// The node of type `T` that `plan` is.
pub fn node_of<T: 'static>(plan: &LogicalPlan) -> Option<&T> {
    if let LogicalPlan::Extension(extension) = plan {
        extension.node.as_any().downcast_ref()
    } else {
        None
    }
}

/// Whether the rule made this node.
pub fn is_own(plan: &LogicalPlan) -> bool {
    node_of::<Sealed>(plan).is_some()
        || node_of::<QdagJoin>(plan).is_some()
        || node_of::<QdagRecursion>(plan).is_some()
        || node_of::<Note>(plan).is_some()
        || node_of::<With>(plan).is_some()
        || node_of::<WithScan>(plan).is_some()
}

/// A rewritten subplan, which other rules see as a leaf. Physical planning opens it.
///
/// DataFusion pushes a predicate without columns into every input of an extension node. That is
/// wrong under a negation or a count, and for a volatile predicate. A leaf has no inputs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd)]
pub struct Sealed {
    pub rewritten: Arc<LogicalPlan>,
    /// The subplan that it took the place of.
    pub original: Arc<LogicalPlan>,
    /// Whether it lists all its rows and computes no aggregate, and so can be part of a larger formula.
    pub lists: bool,
}

/// The optimizer hashes the plan after every pass. The original changes only with what replaces it.
impl Hash for Sealed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.rewritten.hash(state);
    }
}

impl Sealed {
    /// The formulas within, at any depth.
    pub fn queries(&self) -> Vec<Arc<Query>> {
        let mut queries = Vec::new();
        let _ = self.rewritten.apply(|plan| {
            queries.extend(node_of::<QdagJoin>(plan).map(|join| Arc::clone(&join.query)));
            queries.extend(node_of::<Self>(plan).into_iter().flat_map(Self::queries));
            Ok(TreeNodeRecursion::Continue)
        });
        queries
    }

    /// The plan to read in its place, so that a later pass can fuse it with what is above.
    pub fn absorbable(&self) -> Option<&LogicalPlan> {
        self.lists.then_some(&self.original)
    }
}

impl UserDefinedLogicalNodeCore for Sealed {
    fn name(&self) -> &str {
        "QdagJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.rewritten.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    /// The rule's own nodes within. The physical plan shows the others.
    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = Vec::new();
        let _ = self.rewritten.apply(|plan| {
            lines.extend(is_own(plan).then(|| plan.display().to_string()));
            Ok(TreeNodeRecursion::Continue)
        });
        f.write_str(&lines.join("; "))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

/// A formula over its inputs. It occurs only within a [`Sealed`] node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QdagJoin {
    pub query: Arc<Query>,
    pub inputs: Vec<LogicalPlan>,
    pub schema: DFSchemaRef,
    pub rationale: Rationale,
    /// The rows that a LIMIT directly above it reads. It need not stop at them.
    pub wanted: Option<usize>,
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
        write!(
            f,
            "QdagJoin: {}, because {}",
            self.query.describe(),
            self.rationale.reason.unwrap_or_default()
        )
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            query: Arc::clone(&self.query),
            inputs,
            schema: Arc::clone(&self.schema),
            rationale: self.rationale.clone(),
            wanted: self.wanted,
        })
    }
}

/// Passes its input on, and says something about it in EXPLAIN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct Note {
    pub input: LogicalPlan,
    pub remark: Remark,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Remark {
    /// The join under it was left to DataFusion, for this reason.
    Kept(String),
    /// The `original` plan is run instead if an input turns out to be unbounded, or if it
    /// `spills` where the operator cannot and memory is limited. Occurs only within a [`Sealed`] node.
    Fallback {
        original: Arc<LogicalPlan>,
        spills: bool,
    },
    /// This original is run instead if the plan under it does not fit in memory.
    Retry(Arc<LogicalPlan>),
    /// This original is run instead if the `inputs` of the [`With`] above turn out to favour hash
    /// joins. Unless they `are_shared`, they are read ahead only for that.
    Measure {
        original: Arc<LogicalPlan>,
        inputs: Vec<LogicalPlan>,
        are_shared: bool,
    },
    /// No filter and no sort goes through it, as when the projection under it has columns of equal names.
    Barrier,
}

pub fn behind_barrier(plan: LogicalPlan) -> LogicalPlan {
    Remark::Barrier.on(plan)
}

impl Remark {
    pub fn on(self, input: LogicalPlan) -> LogicalPlan {
        extension(Note {
            input,
            remark: self,
        })
    }
}

impl UserDefinedLogicalNodeCore for Note {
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
        match &self.remark {
            Remark::Kept(reason) => write!(f, "QdagNote: left to DataFusion, because {reason}"),
            Remark::Barrier => f.write_str("QdagNote: no filter is pushed further"),
            Remark::Measure { .. } => {
                f.write_str("QdagNote: rewritten, unless its inputs turn out to multiply little")
            }
            Remark::Retry(_) => {
                f.write_str("QdagNote: rewritten, unless it does not fit in memory")
            }
            Remark::Fallback { spills, .. } => write!(
                f,
                "QdagNote: rewritten, unless an input is unbounded{}",
                if *spills { " or memory is limited" } else { "" }
            ),
        }
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            input: inputs.swap_remove(0),
            remark: self.remark.clone(),
        })
    }
}
