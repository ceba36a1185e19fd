//! Completion: a block's tuples as a quadtree.

use std::sync::Arc;

use super::Engine;
use super::listing::{Listing, Producer};
use crate::formula::Block;
use crate::quadtree::{FullCube, MAX_ROWS, Quadtree, RangeSet};
use crate::relation::{Collector, saturating_sum};
use crate::runtime::{Halt, Outcome};
use crate::search::Progress;

impl Engine {
    /// The tree of a block whose output is all its variables, each once. The cells that the walk
    /// finds full are never listed.
    pub fn complete(&self, block: &Block<RangeSet>) -> Outcome<Quadtree> {
        let (context, arity) = (&self.context, block.output.len());
        let (mut stack, mut points, mut cubes) = (
            vec![self.whole_grid()],
            Collector::new(arity, 0),
            Vec::new(),
        );
        while let Some(listing) = self
            .next_listing(block, &mut stack)?
            .map(Arc::<Listing>::new)
        {
            let parts = context.share(context.threads, || {
                let mut producer = Producer::new(context, Arc::clone(&listing))?;
                let (mut out, mut full) = (Collector::new(arity, usize::MAX), Vec::new());
                while producer.complete(context, &mut out, &mut full)? == Progress::Paused
                    && out.len <= MAX_ROWS
                {
                    context.check_cancelled()?;
                }
                Ok((out, full))
            })?;
            for (out, full) in parts {
                points
                    .columns
                    .iter_mut()
                    .zip(out.columns)
                    .for_each(|(all, more)| all.extend(more));
                points.commit(
                    out.len,
                    1,
                    Some(&out.weights[..]).filter(|weights| !weights.is_empty()),
                );
                cubes.extend(full);
            }
        }
        let listed = saturating_sum(&points.weights).max(points.len as u64);
        if cubes
            .iter()
            .map(FullCube::volume)
            .fold(listed, u64::saturating_add)
            > MAX_ROWS as u64
        {
            return Err(Halt::TooManyRows);
        }
        let weights =
            Some(&points.weights[..]).filter(|weights| weights.iter().any(|&weight| weight != 1));
        Ok(Quadtree::build_completed(points.columns, weights, cubes))
    }
}
