//! The order in which a tree splits its dimensions.

use std::cmp::Ordering;

/// It is added to the stored width of the label.
pub(super) const LABEL_FLAG: u64 = 1 << 8;

/// One binary split: it fixes `bit` of the coordinate in `dim`.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub dim: usize,
    pub bit: u32,
}

/// A grid and its splits in Morton order. A narrow dimension is not split at the
/// levels above its width, so it costs nothing there. A *label* is a dimension that is split
/// before all others, so that each of its values has a subtree of its own.
#[derive(Debug)]
pub struct Grid {
    arity: usize,
    label: Option<usize>,
    steps: Vec<Step>,
    /// By depth, then dimension: the coordinate bits that are still open.
    open: Vec<u8>,
    /// By depth, then dimension: which of the next eight steps split it, first step highest.
    lanes: Vec<u8>,
}

impl Grid {
    /// A grid whose coordinates have `widths` bits, each at most 32.
    pub fn new(widths: &[u8]) -> Self {
        Self::with_label(widths, None)
    }

    pub fn with_label(widths: &[u8], label: Option<usize>) -> Self {
        let mut steps: Vec<Step> = (0..32u32)
            .rev()
            .flat_map(|bit| {
                let split = (0..widths.len()).filter(move |&dim| u32::from(widths[dim]) > bit);
                split.map(move |dim| Step { dim, bit })
            })
            .collect();
        steps.sort_by_key(|step| Some(step.dim) != label);
        let (mut open, mut lanes) = (Vec::new(), Vec::new());
        let mut current = widths.to_vec();
        for depth in 0..=steps.len() {
            open.extend_from_slice(&current);
            lanes.resize(open.len(), 0);
            for (ahead, step) in steps[depth..].iter().take(8).enumerate() {
                lanes[depth * widths.len() + step.dim] |= 0x80 >> ahead;
            }
            if let Some(step) = steps.get(depth) {
                current[step.dim] -= 1;
            }
        }
        Self {
            arity: widths.len(),
            label,
            steps,
            open,
            lanes,
        }
    }

    #[inline]
    pub fn arity(&self) -> usize {
        self.arity
    }

    pub fn label(&self) -> Option<usize> {
        self.label
    }

    /// The order of two points, given both coordinates in each dimension. After the label, the
    /// dimension that differs in the highest bit decides.
    #[inline]
    pub fn compare(&self, coordinates: impl Fn(usize) -> [u32; 2]) -> Ordering {
        let by_label = self.label.map(&coordinates).filter(|[a, b]| a != b);
        let deciding = by_label.or_else(|| {
            let pairs = (0..self.arity).rev().map(&coordinates);
            pairs.max_by_key(|[a, b]| u32::BITS - (a ^ b).leading_zeros())
        });
        deciding.map_or(Ordering::Equal, |[a, b]| a.cmp(&b))
    }

    /// Each dimension's width as it is stored.
    pub(super) fn stored_widths(&self) -> impl Iterator<Item = u64> {
        let widths = self.open_bits(0).iter().enumerate();
        widths.map(|(dim, &width)| {
            u64::from(width)
                | if Some(dim) == self.label {
                    LABEL_FLAG
                } else {
                    0
                }
        })
    }

    #[inline]
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The base-2 logarithm of the volume of a cell at `depth`.
    #[inline]
    pub fn free_bits(&self, depth: usize) -> usize {
        self.steps.len() - depth
    }

    /// For each dimension, the base-2 logarithm of the side of a cell at `depth`.
    #[inline]
    pub fn open_bits(&self, depth: usize) -> &[u8] {
        &self.open[depth * self.arity..][..self.arity]
    }

    /// Which bits of a number made of the `count` steps from `depth` belong to `dim`.
    #[inline]
    pub fn lanes(&self, depth: usize, count: usize, dim: usize) -> u8 {
        (u32::from(self.lanes[depth * self.arity + dim]) >> (8 - count)) as u8
    }

    /// Whether `points` distinct points fill a cell at `depth`.
    #[inline]
    pub fn is_full(&self, depth: usize, points: usize) -> bool {
        let bits = self.free_bits(depth);
        bits < 32 && points == 1 << bits
    }
}
