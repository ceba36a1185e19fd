//! The order in which a tree splits its dimensions.

/// One binary split: it fixes `bit` of the coordinate in `dim`.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub dim: usize,
    pub bit: u32,
}

/// A grid and its splits in Morton order. A narrow dimension is not split at the
/// levels above its width, so it costs nothing there.
#[derive(Debug)]
pub struct Grid {
    arity: usize,
    steps: Vec<Step>,
    /// By depth, then dimension: the coordinate bits that are still open.
    open: Vec<u8>,
    /// By depth, then dimension: which of the next eight steps split it, first step highest.
    lanes: Vec<u8>,
}

impl Grid {
    /// A grid whose coordinates have `widths` bits, each at most 32.
    pub fn new(widths: &[u8]) -> Self {
        let steps: Vec<Step> = (0..32u32)
            .rev()
            .flat_map(|bit| {
                let split = (0..widths.len()).filter(move |&dim| u32::from(widths[dim]) > bit);
                split.map(move |dim| Step { dim, bit })
            })
            .collect();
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
            steps,
            open,
            lanes,
        }
    }

    #[inline]
    pub fn arity(&self) -> usize {
        self.arity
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
