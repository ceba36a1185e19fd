//! Cells of the output grid.

use std::sync::Arc;

use super::Engine;
use crate::formula::{Atom, Block, Clause, Factor, Orders, Var};
use crate::quadtree::RangeSet;
use crate::relation::{Rows, Selection};
use crate::simd::BitSet;

/// The values that each variable may take.
#[derive(Clone, Debug)]
pub struct Cell {
    pub ranges: Vec<RangeSet>,
    /// From semi-joins. Unlike `ranges`, a hint: values outside it may be kept.
    pub live: Vec<Option<Arc<BitSet>>>,
    /// A hint too: the tuples of an inner block's output that the block around it can ask for.
    pub wanted: Option<Factor<Rows>>,
}

impl Cell {
    pub fn whole(sizes: &[u32]) -> Self {
        let ranges = sizes.iter().map(|&size| RangeSet::from(0..size)).collect();
        Self {
            ranges,
            live: vec![None; sizes.len()],
            wanted: None,
        }
    }

    /// This cell, with one variable limited if `share` says so.
    pub fn within(mut self, share: Option<&(Var, RangeSet)>) -> Self {
        if let Some((var, set)) = share {
            self.ranges[*var] = self.ranges[*var].intersect(set);
        }
        self
    }

    /// The part of this cell that the block's own ranges allow.
    pub fn narrowed(&self, block: &Block<RangeSet>) -> Self {
        let mut cell = self.clone();
        for condition in &block.conditions {
            if let Clause::In(var, set) = condition {
                cell.ranges[*var] = cell.ranges[*var].intersect(set);
            }
        }
        cell
    }

    /// The cell for a branch of `atom`, whose outputs take the limits of the atom's variables.
    pub fn inside(&self, atom: &Atom<RangeSet>, branch: &Block<RangeSet>) -> Self {
        let mut cell = Self {
            wanted: None,
            ..self.clone()
        };
        for (&outer, &inner) in atom.vars.iter().zip(&branch.output) {
            cell.ranges[inner] = cell.ranges[inner].intersect(&self.ranges[outer]);
            cell.live[inner].clone_from(&self.live[outer]);
        }
        cell
    }

    pub fn without_hints(&self) -> Self {
        Self {
            ranges: self.ranges.clone(),
            live: vec![None; self.live.len()],
            wanted: None,
        }
    }

    /// What an atom over `columns` of an input demands of that input's tuples.
    pub fn filter(
        &self,
        engine: &Engine,
        index: usize,
        columns: &[usize],
        vars: &[Var],
        orders: &Orders,
    ) -> Selection {
        let mut filter = Selection::default();
        for (&column, &var) in columns.iter().zip(vars) {
            if !self.ranges[var].covers(engine.sizes[var])
                || engine.sources[index].is_partial(column)
            {
                filter.region.sets.push((column, self.ranges[var].clone()));
            }
            filter
                .live
                .extend(self.live[var].clone().map(|live| (column, live)));
        }
        filter.region.comparisons = orders
            .among(vars)
            .into_iter()
            .map(|(a, op, b)| (columns[a], op, columns[b]))
            .collect();
        filter
    }
}
