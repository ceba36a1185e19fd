//! A plan for one join, as a value.

use super::difference::Difference;
use crate::formula::{Part, Var, VarSet};
use crate::search::Outline;

/// What is wanted of a join.
#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    /// Each tuple of these variables once, with its summed weight.
    Sum(Vec<Var>),
    /// Its tuples on these variables. One may be listed several times; its weights then add up.
    List(Vec<Var>),
    /// Likewise, for a pipeline: all of them, and in the order of one of `leads` if there are any.
    Feed { output: Vec<Var>, leads: VarSet },
    /// The tuples or groups on these variables that a pipeline makes for a question.
    Answer(Vec<Var>),
}

impl Task {
    pub fn output(&self) -> &[Var] {
        let (Self::Sum(output)
        | Self::List(output)
        | Self::Answer(output)
        | Self::Feed { output, .. }) = self;
        output
    }
}

/// Steps that each leave a simpler join to the next. The last one gives the result, and no other does.
#[derive(Clone, Debug)]
pub struct Plan {
    pub task: Task,
    pub steps: Vec<PlanStep>,
}

#[derive(Clone, Debug)]
pub struct PlanStep {
    pub action: Action,
    /// The tuples that it is expected to yield or to leave.
    pub rows: f64,
    /// In values probed, with that of the plans within it.
    pub cost: f64,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Semi-joins. After a fixed point, the rest is planned again.
    Reduce(Reach),
    /// Replaces a part by its weights and annotations on its separator.
    Eliminate(Part, Plan),
    /// Keeps the values of a separator that its part can complete, so that a listing meets no dead end.
    Restrict(Part, Plan),
    /// The weights of a wider join less those of the others, which are its surplus.
    Subtract(Difference, Vec<Plan>),
    /// Sums at most one relation, without sorting it.
    Pass,
    /// Counts on bitmaps of the variables' candidates, choosing each next variable as it goes.
    Propagate,
    /// Binds one variable at a time, and the `stages` one after another. The outline is chosen
    /// again from the tuples themselves, just before it runs.
    Search {
        outline: Outline,
        stages: Vec<VarSet>,
    },
    /// Starts a pipeline with a search of the variables `searched`, in all tables. The weights of
    /// those that are visited later are left to their visits.
    Source { searched: VarSet, plan: Plan },
    /// Starts a pipeline with the rows of a table, in the order of `lead` if there is one.
    Scan { table: Visited, lead: Option<Var> },
    /// Joins each tuple with its rows of a table.
    Visit { table: Visited, has_band: bool },
    /// Looks each tuple up in a table of these variables, for an EXISTS or a NOT EXISTS.
    Probe(VarSet),
    /// Sums the tuples by group. With a `lead`, the groups leave one of its values after another.
    Group { lead: Option<Var> },
}

/// A table of a pipeline.
#[derive(Clone, Debug)]
pub struct Visited {
    /// Its position among the factors of the join.
    pub number: usize,
    pub vars: Vec<Var>,
}

/// How far semi-joins go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Each relation once, from the smallest outward, as they are read.
    Sweep,
    /// As long as one drops most of a relation.
    WhileItPays,
    /// Until none drops anything.
    FixedPoint,
}

impl PlanStep {
    /// A step that runs `plan`.
    pub fn running(plan: Plan, action: impl FnOnce(Plan) -> Action) -> Self {
        Self {
            rows: plan.rows(),
            cost: plan.cost(),
            action: action(plan),
        }
    }

    /// The table whose rows it reads.
    pub fn table(&self) -> Option<usize> {
        match &self.action {
            Action::Scan { table, .. } | Action::Visit { table, .. } => Some(table.number),
            _ => None,
        }
    }
}

impl Plan {
    pub fn cost(&self) -> f64 {
        self.steps.iter().map(|step| step.cost).sum()
    }

    /// The variables of its last step, if that is a search, outermost first.
    pub fn order(&self) -> &[Var] {
        match self.steps.last().map(|step| &step.action) {
            Some(Action::Search { outline, .. }) => &outline.order,
            _ => &[],
        }
    }

    pub fn rows(&self) -> f64 {
        self.steps.last().map_or(0.0, |step| step.rows)
    }
}
