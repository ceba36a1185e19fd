//! The k-th best score so far, which a tuple must reach.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::relation::float_rank;
use crate::simd::retain_from;

/// The best scores that the workers of a pipeline have listed.
pub struct Bar {
    count: usize,
    /// A score this far below the bar may still be wanted. Absent if it must be above.
    margin: Option<f64>,
    /// The rank and the bits of each.
    leaders: Mutex<BinaryHeap<Reverse<(i64, u64)>>>,
    /// The bits of the last of them, once there are enough.
    height: AtomicU64,
}

impl Bar {
    pub fn new(count: usize, margin: Option<f64>) -> Self {
        Self {
            count,
            margin,
            leaders: Mutex::default(),
            height: AtomicU64::new(f64::NEG_INFINITY.to_bits()),
        }
    }

    /// The least score that may be wanted.
    pub fn least(&self) -> f64 {
        let height = f64::from_bits(self.height.load(Relaxed));
        self.margin
            .map_or(height.next_up(), |margin| height - margin)
    }

    /// Notes that the tuples `kept[from..]` are about to be listed, and drops those that then are beaten.
    pub fn raise(&self, scores: &[f64], kept: &mut Vec<u32>, from: usize) {
        let mut leaders = self.leaders.lock();
        for &tuple in &kept[from..] {
            let score = scores[tuple as usize];
            leaders.push(Reverse((float_rank(score), score.to_bits())));
            if leaders.len() > self.count {
                leaders.pop();
            }
        }
        if let Some(&Reverse((_, last))) = leaders.peek().filter(|_| leaders.len() == self.count) {
            self.height.store(last, Relaxed);
            let least = f64::from_bits(last) - self.margin.unwrap_or(0.0);
            retain_from(kept, from, |tuple| scores[tuple as usize] >= least);
        }
    }
}
