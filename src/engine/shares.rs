//! Dividing a formula's output grid among tasks that share nothing.

use super::Engine;
use crate::formula::{Atom, Block, Relation, Tuples, Var};
use crate::quadtree::{RangeSet, Region};
use crate::relation::{Chunk, Selection};
use crate::runtime::Outcome;

impl<S> Block<S> {
    /// The variable to divide by: one of `among` that the costly atoms start with.
    pub fn dividing_var(&self, among: &[Var]) -> Option<Var> {
        let core = self.cyclic_core();
        let score = |var: &Var| {
            let leading = self
                .atoms
                .iter()
                .filter(|atom| atom.vars.first() == Some(var))
                .count();
            (
                core.iter().any(|atom| atom.vars.contains(var)),
                leading,
                std::cmp::Reverse(*var),
            )
        };
        among.iter().copied().max_by_key(score)
    }
}

impl Engine {
    /// Sets of values of `var` that cover its domain and have about equal estimated work.
    pub fn shares(
        &self,
        block: &Block<RangeSet>,
        var: Var,
        tasks: usize,
    ) -> Outcome<Vec<RangeSet>> {
        /// Each task gets several ranges, so that errors in the estimate average out.
        const RANGES_PER_TASK: usize = 24;
        let work = self.estimate_work(block, var)?;
        let target = work.iter().map(|&work| f64::from(work)).sum::<f64>()
            / (tasks * RANGES_PER_TASK) as f64;
        let (mut pieces, mut start, mut sum) = (Vec::new(), 0, 0.0);
        for (&work, code) in work.iter().zip(0..) {
            if sum > 0.0 && sum + f64::from(work) > target {
                pieces.push((
                    std::mem::take(&mut sum),
                    std::mem::replace(&mut start, code)..code,
                ));
            }
            sum += f64::from(work);
        }
        pieces.push((sum, start..self.sizes[var]));
        // Hubs first; the other pieces stay in order, so that neighbours go to different tasks.
        pieces.sort_by(|a, b| b.0.max(target).total_cmp(&a.0.max(target)));
        let mut shares = vec![(0.0, Vec::new()); tasks];
        for (work, range) in pieces {
            if let Some(lightest) = shares.iter_mut().min_by(|a, b| f64::total_cmp(&a.0, &b.0)) {
                lightest.0 += work.max(target);
                lightest.1.push(range);
            }
        }
        Ok(shares
            .into_iter()
            .map(|(_, ranges)| ranges.into_iter().collect())
            .collect())
    }

    /// For each value of `var`: its tuples in one atom, and the rows that they lead to in another.
    fn estimate_work(&self, block: &Block<RangeSet>, var: Var) -> Outcome<Vec<f32>> {
        /// What a tuple costs, in values of a row probed.
        const TUPLE_COST: f32 = 24.0;
        let inputs = || {
            block
                .atoms
                .iter()
                .filter(|atom| matches!(atom.relation, Relation::Input { .. }))
        };
        let mut work = vec![1.0; self.sizes[var] as usize];
        let Some(first) = inputs()
            .filter(|atom| atom.vars.contains(&var))
            .max_by_key(|atom| atom.vars[0] == var)
        else {
            return Ok(work);
        };
        let onward = |atom: &Atom<RangeSet>| {
            Some(*atom.vars.iter().find(|own| first.vars.contains(own))?)
                .filter(|_| !atom.vars.contains(&var))
        };
        let second = inputs()
            .filter_map(|atom| Some((atom, onward(atom)?)))
            .max_by_key(|(atom, link)| atom.vars[0] == *link);

        let mut degrees = vec![0f32; second.map_or(0, |(_, link)| self.sizes[link] as usize)];
        if let Some((atom, link)) = second {
            self.for_each_chunk(atom, &[link], |chunk| {
                chunk
                    .column(0)
                    .iter()
                    .for_each(|&code| degrees[code as usize] += 1.0)
            })?;
        }
        self.for_each_chunk(
            first,
            &[var, second.map_or(var, |(_, link)| link)],
            |chunk| {
                for (&code, &link) in chunk.column(0).iter().zip(chunk.column(1)) {
                    work[code as usize] += TUPLE_COST + degrees.get(link as usize).unwrap_or(&0.0);
                }
            },
        )?;
        Ok(work)
    }

    /// Gives the values of `vars` in an atom over an input, holding a few million tuples at a time.
    fn for_each_chunk(
        &self,
        atom: &Atom<RangeSet>,
        vars: &[Var],
        mut visit: impl FnMut(&Chunk),
    ) -> Outcome<()> {
        const TUPLES_PER_STRIPE: usize = 1 << 22;
        let Relation::Input { index, columns } = &atom.relation else {
            return Ok(());
        };
        let wanted: Vec<usize> = vars
            .iter()
            .filter_map(|var| Some(columns[atom.vars.iter().position(|own| own == var)?]))
            .collect();
        let (source, size) = (&self.sources[*index], self.sizes[vars[0]]);
        let stripes = source.tuples_near(&Region::default()) / TUPLES_PER_STRIPE + 1;
        let width = (size as usize).div_ceil(stripes).max(1);
        for start in (0..size).step_by(width) {
            let mut sets: Vec<_> = wanted
                .iter()
                .zip(vars)
                .map(|(&column, &var)| (column, RangeSet::from(0..self.sizes[var])))
                .collect();
            sets[0].1 = (start..size.min(start.saturating_add(width as u32))).into();
            let filter = Selection {
                region: Region {
                    sets,
                    comparisons: Vec::new(),
                },
                live: Vec::new(),
            };
            source
                .load(&self.context, &filter)?
                .project(&wanted)
                .chunks
                .iter()
                .for_each(&mut visit);
        }
        Ok(())
    }
}
