//! Dense codes for a cell that uses few of its domain's values, so that the row kernel's
//! arrays follow the size of the cell and not of the tables.

use std::sync::Arc;

use super::Engine;
use super::load::Loaded;
use crate::formula::{Condition, Factor, Var};
use crate::runtime::{Context, Lease, Outcome};
use crate::search::Rows;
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

/// By variable: the values in use, if its domain was renumbered.
#[derive(Clone, Default)]
pub struct Renumbering(Vec<Option<Arc<Used>>>);

impl Renumbering {
    pub(super) fn apply(engine: &Engine, loaded: Loaded) -> Outcome<(Loaded, Self)> {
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

        let mut renumbering = Self(vec![None; engine.sizes.len()]);
        for domain in columns.chunk_by(|a, b| engine.domains[a.0] == engine.domains[b.0]) {
            let size = engine.sizes[domain[0].0];
            let longest = domain
                .iter()
                .map(|(_, rows, _)| rows.len())
                .max()
                .unwrap_or(0);
            if size as usize <= SMALL_DOMAIN + SPARSE * longest {
                continue;
            }
            let mut set = BitSet::new(size);
            let _lease = context.lease(BitSet::bytes(size) * 3 / 2 + 4 * longest * domain.len())?;
            for (_, rows, column) in domain {
                rows.chunks
                    .iter()
                    .flat_map(|chunk| chunk.column(*column))
                    .for_each(|&value| set.insert(value));
            }
            let mut before = 0;
            let ranks = set.words().iter().map(|word| {
                before += word.count_ones();
                before - word.count_ones()
            });
            let used = Arc::new(Used {
                ranks: ranks.collect(),
                values: set.to_vec(),
                set,
                _lease,
            });
            domain
                .iter()
                .for_each(|(var, ..)| renumbering.0[*var] = Some(Arc::clone(&used)));
        }
        if renumbering.0.iter().all(Option::is_none) {
            return Ok((loaded, renumbering));
        }
        Ok((renumbering.recode(engine, &loaded)?, renumbering))
    }

    fn recode(&self, engine: &Engine, loaded: &Loaded) -> Outcome<Loaded> {
        let context = &engine.context;
        let mut done: Vec<(Rows, Rows)> = Vec::new();
        let mut recode = |factor: &Factor<Rows>| {
            let rows = match done
                .iter()
                .find(|(old, _)| old.arity > 0 && old.is_same(&factor.rows))
            {
                Some((_, new)) => Rows {
                    ordered: factor.rows.ordered,
                    ..new.clone()
                },
                None => factor.rows.recode(context, |column, values| {
                    match &self.0[factor.vars[column]] {
                        Some(used) => context.simd.run(
                            #[inline(always)]
                            || values.iter().map(|&value| used.rank(value)).collect(),
                        ),
                        None => values.to_vec(),
                    }
                })?,
            };
            done.push((factor.rows.clone(), rows.clone()));
            Ok(Factor {
                rows,
                vars: factor.vars.clone(),
                semantics: factor.semantics,
            })
        };
        let factors = loaded
            .factors
            .iter()
            .map(&mut recode)
            .collect::<Outcome<_>>()?;
        let optional = loaded
            .optional
            .iter()
            .map(&mut recode)
            .collect::<Outcome<_>>()?;
        let tests = loaded.tests.iter().map(|test| {
            test.try_map(
                &|var| var,
                &mut |var, set| {
                    Ok(Condition::In(
                        var,
                        self.0[var]
                            .as_ref()
                            .map_or_else(|| set.clone(), |used| set.map(|end| used.rank(end))),
                    ))
                },
                &mut |factor, sign| Ok(Condition::membership(recode(factor)?, sign)),
            )
        });
        Ok(Loaded {
            factors,
            optional,
            tests: tests.collect::<Outcome<_>>()?,
            lookups: Vec::new(),
        })
    }

    /// By variable: the number of codes.
    pub(super) fn sizes(&self, engine: &Engine) -> Arc<[u32]> {
        self.0
            .iter()
            .zip(&*engine.sizes)
            .map(|(used, &size)| used.as_ref().map_or(size, |used| used.values.len() as u32))
            .collect()
    }

    /// Turns tuples of `vars` back into the codes of their domains.
    pub(super) fn restore_rows(
        &self,
        context: &Context,
        rows: Rows,
        vars: &[Var],
    ) -> Outcome<Rows> {
        if vars.iter().all(|&var| self.0[var].is_none()) {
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
        if let Some(used) = &self.0[var] {
            codes
                .iter_mut()
                .for_each(|code| *code = used.values[*code as usize]);
        }
    }
}
