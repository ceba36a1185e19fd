//! Picking lanes by a mask, which AVX2 has no instruction for.

use std::arch::x86_64::*;

/// The positions of the set bits of `mask`, in the first lanes.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn set_lanes(mask: u8) -> __m256i {
    _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_LANES[usize::from(mask)] as i64))
}

/// For each byte, the positions of its set bits, one in each byte of a word.
static SET_LANES: [u64; 256] = {
    let mut table = [0; 256];
    let mut mask = 1usize;
    while mask < 256 {
        table[mask] = table[mask & (mask - 1)] << 8 | mask.trailing_zeros() as u64;
        mask += 1;
    }
    table
};
