//! Dense codes for a cell that uses few of its domain's values, so that the row kernel's
//! arrays follow the size of the cell and not of the tables.

use std::ops::Range;
use std::sync::Arc;

use super::Engine;
use super::cell::Cell;
use super::load::Loaded;
use crate::formula::{Condition, Factor, Test, Var, VarSet};
use crate::quadtree::RangeSet;
use crate::relation::Rows;
use crate::runtime::{Context, Lease, Outcome};
use crate::simd::BitSet;

/// The values of one domain that a cell uses.
struct Used {
    set: BitSet,
    /// By word of `set`: the members before it.
    ranks: Vec<u32>,
    values: Vec<u32>,
    _lease: Lease,
}

impl Used {
    /// The values, all below `size`, of some columns.
    fn of(context: &Context, size: u32, columns: &[(Var, &Rows, usize)]) -> Outcome<Self> {
        let tuples: usize = columns.iter().map(|(_, rows, _)| rows.len()).sum();
        let (mut set, _lease) = (
            BitSet::new(size),
            context.lease(BitSet::bytes(size) * 3 / 2 + 4 * tuples)?,
        );
        for (_, rows, column) in columns {
            rows.chunks
                .iter()
                .flat_map(|chunk| chunk.column(*column))
                .for_each(|&value| set.insert(value));
        }
        let ranks = set.words().iter().scan(0, |before, word| {
            Some(std::mem::replace(before, *before + word.count_ones()))
        });
        Ok(Self {
            ranks: ranks.collect(),
            values: set.to_vec(),
            set,
            _lease,
        })
    }

    /// The number of used values below `code`.
    #[inline(always)]
    fn rank(&self, code: u32) -> u32 {
        match self.set.words().get(code as usize / 64) {
            Some(word) => {
                self.ranks[code as usize / 64] + (word & ((1 << (code % 64)) - 1)).count_ones()
            }
            None => self.values.len() as u32,
        }
    }
}

/// The codes of a variable in one cell.
#[derive(Clone, Default)]
enum Codes {
    #[default]
    Unchanged,
    /// Those of this range, from zero.
    Shifted(Range<u32>),
    Ranked(Arc<Used>),
}

impl Codes {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Unchanged, Self::Unchanged) => true,
            (Self::Shifted(ours), Self::Shifted(theirs)) => ours.start == theirs.start,
            (Self::Ranked(ours), Self::Ranked(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        }
    }

    /// The number of these codes below one of the domain.
    #[inline(always)]
    fn below(&self, code: u32) -> u32 {
        match self {
            Self::Unchanged => code,
            Self::Shifted(range) => code.clamp(range.start, range.end) - range.start,
            Self::Ranked(used) => used.rank(code),
        }
    }
}

/// By variable.
#[derive(Clone, Default)]
pub struct Renumbering(Vec<Codes>);

impl Renumbering {
    /// Every tuple of `loaded` lies in `cell`.
    pub(super) fn new(engine: &Engine, cell: &Cell, loaded: &Loaded) -> Outcome<Self> {
        /// A domain is renumbered if it has this many times more codes than the cell has values.
        const SPARSE: usize = 8;
        const SMALL_DOMAIN: usize = 1024;
        let context = &engine.context;
        let factors = loaded
            .factors
            .iter()
            .chain(&loaded.optional)
            .chain(loaded.tests.iter().flat_map(Condition::atoms));
        let columns = factors.flat_map(|factor| {
            factor
                .vars
                .iter()
                .enumerate()
                .map(|(column, &var)| (var, &factor.rows, column))
        });
        let mut columns: Vec<(Var, &Rows, usize)> = columns.collect();
        columns.sort_by_key(|(var, ..)| engine.domains[*var]);
        let mut compared = VarSet::EMPTY;
        for test in &loaded.tests {
            test.for_each_leaf(&mut |leaf| {
                if let Condition::Compare(a, _, b) = leaf {
                    compared |= VarSet::of(&[*a, *b]);
                }
            });
        }

        let mut renumbering = Self(vec![Codes::Unchanged; engine.sizes.len()]);
        for domain in columns.chunk_by(|a, b| engine.domains[a.0] == engine.domains[b.0]) {
            let (size, vars) = (
                engine.sizes[domain[0].0],
                domain.iter().map(|(var, ..)| *var),
            );
            let longest = domain
                .iter()
                .map(|(_, rows, _)| rows.len())
                .max()
                .unwrap_or(0);
            let is_dense = |codes: usize| codes <= SMALL_DOMAIN + SPARSE * longest;
            // Where memory is short, each variable's arrays follow its own range.
            let hull = |var: Var| cell.ranges[var].hull();
            if context.pool.available().is_some()
                && vars
                    .clone()
                    .all(|var| !compared.contains(var) && is_dense(hull(var).len()))
                && vars.clone().any(|var| 2 * hull(var).len() <= size as usize)
            {
                vars.for_each(|var| renumbering.0[var] = Codes::Shifted(hull(var)));
            } else if !is_dense(size as usize) {
                let used = Arc::new(Used::of(context, size, domain)?);
                vars.for_each(|var| renumbering.0[var] = Codes::Ranked(Arc::clone(&used)));
            }
        }
        Ok(renumbering)
    }

    pub(super) fn changes_nothing(&self) -> bool {
        self.0.iter().all(|codes| matches!(codes, Codes::Unchanged))
    }

    /// Each relation is let go of once it is recoded, and those that shared their tuples still do.
    pub(super) fn recode(&self, context: &Context, loaded: Loaded) -> Outcome<Loaded> {
        let Loaded {
            factors: mut all,
            optional,
            tests,
            ..
        } = loaded;
        let (required, followers) = (all.len(), optional.len());
        all.extend(optional);
        let number = |test: Test<Rows>| {
            let in_set = |var: Var, set: &RangeSet| {
                Condition::In(var, set.map(|end| self.0[var].below(end)))
            };
            test.map(&|var| var, in_set, |factor, sign| {
                all.push(factor.clone());
                Condition::membership(all.len() - 1, sign)
            })
        };
        let tests: Vec<_> = tests.into_iter().map(number).collect();
        let mut left: Vec<usize> = (0..all.len())
            .filter(|&at| !all[at].vars.is_empty())
            .collect();
        while let Some(&next) = left.first() {
            let Factor { rows, vars, .. } = all[next].clone();
            let codes = |column: usize| &self.0[vars[column]];
            let new = rows.recode(context, |column, values| match codes(column) {
                Codes::Ranked(used) => context.simd.run(
                    #[inline(always)]
                    || values.iter().map(|&value| used.rank(value)).collect(),
                ),
                Codes::Shifted(range) => values.iter().map(|value| value - range.start).collect(),
                Codes::Unchanged => values.to_vec(),
            })?;
            left.retain(|&at| {
                let Factor {
                    rows: own, vars, ..
                } = &mut all[at];
                let is_same = own.is_same(&rows)
                    && vars
                        .iter()
                        .enumerate()
                        .all(|(column, &var)| self.0[var].is_same(codes(column)));
                if is_same {
                    *own = Rows {
                        ordered: own.ordered,
                        ..new.clone()
                    };
                }
                !is_same
            });
        }
        let restore = |test: &Condition<RangeSet, usize>| {
            test.map(
                &|var| var,
                |var, set| Condition::In(var, set.clone()),
                |&at, sign| Condition::membership(all[at].clone(), sign),
            )
        };
        let tests = tests.iter().map(restore).collect();
        all.truncate(required + followers);
        Ok(Loaded {
            optional: all.split_off(required),
            factors: all,
            tests,
            lookups: Vec::new(),
        })
    }

    /// By variable: the number of codes.
    pub(super) fn sizes(&self, engine: &Engine) -> Arc<[u32]> {
        self.0
            .iter()
            .zip(&*engine.sizes)
            .map(|(codes, &size)| codes.below(size))
            .collect()
    }

    /// Turns tuples of `vars` back into the codes of their domains.
    pub(super) fn restore_rows(
        &self,
        context: &Context,
        rows: Rows,
        vars: &[Var],
    ) -> Outcome<Rows> {
        if vars
            .iter()
            .all(|&var| matches!(self.0[var], Codes::Unchanged))
        {
            return Ok(rows);
        }
        rows.recode(context, |column, codes| {
            let mut codes = codes.to_vec();
            self.restore(vars[column], &mut codes);
            codes
        })
    }

    /// Turns a variable's codes back into those of its domain.
    pub(super) fn restore(&self, var: Var, codes: &mut [u32]) {
        match &self.0[var] {
            Codes::Unchanged => {}
            Codes::Shifted(range) => codes.iter_mut().for_each(|code| *code += range.start),
            Codes::Ranked(used) => codes
                .iter_mut()
                .for_each(|code| *code = used.values[*code as usize]),
        }
    }
}
