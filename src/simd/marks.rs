//! A small, often replaced set of codes that many rows are probed against.

/// The bits of the sketch. It fits eight 512-bit registers.
pub const SKETCH_BITS: usize = 4096;

/// The codes that half the sketch covers.
pub const WINDOW: u32 = SKETCH_BITS as u32 / 2;

/// Probing the sketch takes register permutes, which are several times faster than gathers
/// from memory. If all members lie within its length, it has a bit for each, modulo that
/// length, and is exact. Otherwise its lower half is exact for a window where members crowd,
/// its upper half is a filter for the others, and that filter's hits are checked in a full bitmap.
pub struct Marks {
    /// Ascending.
    members: Vec<u32>,
    pub(super) sketch: Box<[u32; SKETCH_BITS / 32]>,
    /// The least member, and how far the greatest lies above it.
    pub(super) low: u32,
    pub(super) span: u32,
    /// The first code of the window.
    pub(super) window: u32,
    /// Filled only while the sketch is not exact. Its length is a power of two.
    bitmap: Vec<u32>,
}

impl Marks {
    /// An empty set for codes below `size`.
    pub fn new(size: u32) -> Self {
        Self {
            members: Vec::new(),
            sketch: Box::new([0; _]),
            low: 0,
            span: 0,
            window: 0,
            bitmap: vec![0; Self::bytes(size) / 4],
        }
    }

    pub fn bytes(size: u32) -> usize {
        (size as usize).div_ceil(32).next_power_of_two() * 4
    }

    #[inline]
    pub fn members(&self) -> &[u32] {
        &self.members
    }

    #[inline]
    pub(super) fn is_exact(&self) -> bool {
        (self.span as usize) < SKETCH_BITS
    }

    /// Replaces the members by those that `fill` appends, in ascending order.
    #[inline(always)]
    pub fn replace(&mut self, fill: impl FnOnce(&mut Vec<u32>)) {
        if !self.is_exact() {
            self.members
                .iter()
                .for_each(|&member| self.bitmap[member as usize / 32] = 0);
        }
        self.sketch.fill(0);
        self.members.clear();
        fill(&mut self.members);
        self.low = self.members.first().copied().unwrap_or(0);
        self.span = self.members.last().map_or(0, |last| last - self.low);
        let mut mark =
            |slot: u32| self.sketch[slot as usize % SKETCH_BITS / 32] |= 1 << (slot % 32);
        if (self.span as usize) < SKETCH_BITS {
            return self.members.iter().for_each(|&member| mark(member));
        }
        self.window = self.members[self.members.len() / 2]
            .saturating_sub(WINDOW / 2)
            .max(self.low);
        for &member in &self.members {
            mark(
                member % WINDOW
                    + if member.wrapping_sub(self.window) < WINDOW {
                        0
                    } else {
                        WINDOW
                    },
            );
            self.bitmap[member as usize / 32] |= 1 << (member % 32);
        }
    }

    /// The bitmap that is exact within the members' range, modulo its length.
    #[inline(always)]
    pub(super) fn words(&self) -> &[u32] {
        if self.is_exact() {
            &self.sketch[..]
        } else {
            &self.bitmap
        }
    }

    /// How many of `values`, which are codes of the domain, are members.
    #[inline(always)]
    pub(super) fn count(&self, values: &[u32]) -> usize {
        let (Some(last), false) = (self.bitmap.len().checked_sub(1), self.is_exact()) else {
            let is_member = self.tester();
            return values
                .iter()
                .map(|&value| usize::from(is_member(value)))
                .sum();
        };
        let words = &self.bitmap[..=last];
        let bit = |&value: &u32| words[(value as usize / 32) & last] >> (value % 32) & 1;
        values.iter().map(bit).sum::<u32>() as usize
    }

    /// A test for membership without a branch.
    #[inline(always)]
    pub fn tester(&self) -> impl Fn(u32) -> bool + Copy {
        let words = self.words();
        let (low, span, last) = (self.low, self.span, words.len() - 1);
        move |code| {
            (words[(code as usize / 32) & last] >> (code % 32) & 1 == 1)
                & (code.wrapping_sub(low) <= span)
        }
    }
}
