//! The tile kernel's operand: 8x8x8 points, one bit each.

use crate::simd::ones;

/// The point `(x, y, z)` is bit `8y + z` of word `x`. A cube fills one 512-bit register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(align(64))]
pub struct Cube(pub [u64; 8]);

const LOW_BITS: u64 = 0x0101_0101_0101_0101;

impl Cube {
    pub const EMPTY: Self = Self([0; 8]);
    pub const FULL: Self = Self([u64::MAX; 8]);

    /// The point `(0, 0, 0)` alone.
    pub const ORIGIN: Self = Self([1, 0, 0, 0, 0, 0, 0, 0]);

    /// Adds the point whose number ends in the nine bits `64x + 8y + z`.
    #[inline(always)]
    pub fn insert(&mut self, point: usize) {
        self.0[point / 64 % 8] |= 1 << (point % 64);
    }

    /// EXTEND: copies the points at coordinate zero along each axis that is `free`.
    #[inline(always)]
    pub fn extend(mut self, free: [bool; 3]) -> Self {
        if free[2] {
            self.0 = self.0.map(|word| (word << 8).wrapping_sub(word));
        }
        if free[1] {
            self.0 = self.0.map(|word| word.wrapping_mul(LOW_BITS));
        }
        if free[0] {
            self.0 = [self.0[0]; 8];
        }
        self
    }

    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        Self(std::array::from_fn(|x| self.0[x] & other.0[x]))
    }

    #[inline(always)]
    pub fn or(self, other: Self) -> Self {
        Self(std::array::from_fn(|x| self.0[x] | other.0[x]))
    }

    #[inline(always)]
    pub fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }

    #[inline(always)]
    pub fn len(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    pub fn points(&self) -> impl Iterator<Item = [u32; 3]> {
        (0..8).flat_map(|x| ones(self.0[x as usize]).map(move |bit| [x, bit / 8, bit % 8]))
    }
}
