//! Estimating the work of a walk, by walking a sample of the cells of each depth.

use super::lazy::Lqdag;
use super::value::Evaluator;
use crate::simd::Simd;

impl Lqdag {
    /// About how many cells a walk visits, unless full cells end it early.
    pub fn cells_to_visit(&self, simd: Simd) -> f64 {
        const SAMPLE: usize = 256;
        let (mut evaluator, mut cubes) = (Evaluator::new(simd), Vec::new());
        let (mut sample, mut at_depth, mut total) = (self.root_cell(), 1.0, 1.0);
        for step in (0..self.descent.steps() - 1).map(|depth| self.descent.step(depth)) {
            self.possible(&mut evaluator, &step, &sample, &mut cubes);
            let children = simd.all_points(&cubes);
            at_depth *= children.len() as f64 / sample.len.max(1) as f64;
            total += at_depth;
            // An odd stride meets every place within a cube.
            let chosen: Vec<u32> = children
                .iter()
                .copied()
                .step_by((children.len() / SAMPLE) | 1)
                .collect();
            let parents = std::mem::take(&mut sample);
            sample.child_at(simd, &self.qdags, &step, &parents, &chosen);
        }
        total
    }
}
