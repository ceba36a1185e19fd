//! What a question asks of a pipeline beside joining its tables.

use super::shape::Shape;
use crate::formula::{Block, ExprId, Question, Var, VarSet};

#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// The variables that a finished tuple must have.
    pub output: VarSet,
    /// Those that predicates and lookups read.
    pub checked: VarSet,
    /// Those that are carried, and never searched.
    pub attributes: VarSet,
    /// The variables of each table that is looked up, and its tuples.
    pub lookups: Vec<(VarSet, f64)>,
    /// Present if tuples are summed by these.
    pub groups: Option<VarSet>,
    /// Groups stream by one of these, if there are any.
    pub leads: VarSet,
    /// If a few tuples of each partition are wanted: the variables of the partition, and how many.
    pub first_of_each: Option<(VarSet, f64)>,
}

impl Demand {
    /// That of an elimination.
    pub fn summing(groups: &[Var]) -> Self {
        let groups = VarSet::of(groups);
        Self {
            output: groups,
            groups: Some(groups),
            ..Self::default()
        }
    }

    /// `measured` are the variables that aggregates read of joined tuples, and `tuples` the sizes of the lookups.
    pub fn of<S>(
        block: &Block<S>,
        question: &Question,
        measured: VarSet,
        tuples: impl Iterator<Item = f64>,
        leads: VarSet,
    ) -> Self {
        let checks = question
            .checks
            .iter()
            .chain(question.lookup_checks.iter().flatten());
        let mut checked: VarSet = checks
            .flat_map(|check| &question.reads[check.predicate])
            .copied()
            .collect();
        for lookup in &block.lookups {
            checked |= VarSet::of(&lookup.atom.vars);
            for condition in &lookup.conditions {
                checked |= condition.vars(|atom| &atom.vars);
            }
        }
        let output = VarSet::of(&block.output);
        Self {
            output: output | measured,
            checked,
            attributes: VarSet::of(&question.attributes),
            lookups: block
                .lookups
                .iter()
                .map(|lookup| VarSet::of(&lookup.atom.vars))
                .zip(tuples)
                .collect(),
            groups: question.grouping.as_ref().map(|_| output),
            leads,
            first_of_each: question
                .ranking
                .as_ref()
                .filter(|ranking| !ranking.partition.is_empty())
                .map(|ranking| {
                    let vars = ranking
                        .partition
                        .iter()
                        .flat_map(|&expr| &question.reads[expr]);
                    (vars.copied().collect(), ranking.count as f64)
                }),
        }
    }

    /// The variables that cannot be summed out.
    pub fn read(&self) -> VarSet {
        self.output | self.checked
    }
}

/// The variables by which a question's groups may stream. There are none if holding all groups is cheap.
pub fn leads(groups: &[Var], question: &Question, sizes: &[u32]) -> VarSet {
    const FEW_GROUPS: f64 = 65_536.0;
    const FEW_FOR_EACH: f64 = 16.0;
    let Some(grouping) = &question.grouping else {
        return VarSet::EMPTY;
    };
    let size = |var: Var| f64::from(sizes[var]);
    let keys = VarSet::of(groups) - VarSet::of(&question.attributes);
    let sizes = || groups.iter().map(|&var| size(var));
    let is_few =
        sizes().product::<f64>() <= FEW_GROUPS.max(FEW_FOR_EACH * sizes().fold(1.0, f64::max));
    let has_sets = grouping.measures.iter().any(|measure| measure.kind.grows());
    match grouping.lead.filter(|&lead| keys.contains(lead)) {
        _ if is_few && !has_sets => VarSet::EMPTY,
        Some(lead) => VarSet::single(lead),
        // With few values, it would leave threads idle and rounds long.
        None => keys
            .iter()
            .filter(|&var| keys.iter().all(|other| 8.0 * size(var) >= size(other)))
            .collect(),
    }
}

/// What is known of the bands between the tables of a pipeline, which are given by their numbers.
pub trait BandStatistics {
    /// The share of a table's rows that its bands with the tables `before` it leave, if it has any.
    fn share(&self, table: usize, before: &[usize]) -> Option<f64>;

    /// Whether a table has a side of a band, also of a lookup's.
    fn has_side(&self, table: usize) -> bool;
}

/// The tables of the low and the high side of each band, before any value is known. A side in a
/// table that is only looked up is absent.
#[derive(Default)]
pub struct GuessedBands(Vec<[Option<usize>; 2]>);

impl GuessedBands {
    pub fn new(shape: &Shape, question: &Question) -> Self {
        let home = |expr: ExprId| {
            let vars = VarSet::of(&question.reads[expr]);
            shape
                .factors
                .iter()
                .position(|factor| vars.within(factor.var_set()))
        };
        let checks = question
            .checks
            .iter()
            .chain(question.lookup_checks.iter().flatten());
        Self(
            checks
                .flat_map(|check| &check.bands)
                .map(|band| [home(band.low), home(band.high)])
                .collect(),
        )
    }
}

impl BandStatistics for GuessedBands {
    fn share(&self, table: usize, before: &[usize]) -> Option<f64> {
        /// What is left between a lower and an upper limit, and on one side of a limit.
        const WINDOW: f64 = 0.05;
        const ONE_SIDE: f64 = 0.5;
        let limits = |end: usize| {
            let faces = |sides: &[Option<usize>; 2]| {
                sides[end] == Some(table)
                    && sides[1 - end].is_some_and(|other| before.contains(&other))
            };
            self.0.iter().any(faces)
        };
        match (limits(0), limits(1)) {
            (true, true) => Some(WINDOW),
            (false, false) => None,
            _ => Some(ONE_SIDE),
        }
    }

    fn has_side(&self, table: usize) -> bool {
        self.0.as_flattened().contains(&Some(table))
    }
}
