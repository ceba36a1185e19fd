//! The kernels on eight lanes.

use std::arch::x86_64::*;

use super::{BitSet, Leaf, Tier};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

super::shared_loops!(#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]);

#[inline]
#[target_feature(enable = "sse")]
pub fn prefetch(values: &[u32], position: usize) {
    _mm_prefetch::<_MM_HINT_T0>(values.as_ptr().wrapping_add(position).cast());
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    leaf.decode(origin, dims, columns);
}

/// Loads up to eight `values`, and returns them with a bit for each that is in `marks`.
#[inline]
#[target_feature(enable = "avx2")]
fn probe(values: &[u32], marks: &BitSet) -> (__m256i, u32) {
    let present =
        _mm256_cmpgt_epi32(_mm256_set1_epi32(values.len().min(8) as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    // SAFETY: the mask covers only lanes within `values`.
    let codes = unsafe { _mm256_maskload_epi32(values.as_ptr().cast(), present) };
    let last = _mm256_set1_epi32((marks.words().len() * 2 - 1) as i32);
    let indices = _mm256_min_epu32(_mm256_srli_epi32::<5>(codes), last);
    // SAFETY: every index is clamped to the last half-word of `marks`, which is never empty.
    let words = unsafe { _mm256_i32gather_epi32::<4>(marks.words().as_ptr().cast(), indices) };
    let signs = _mm256_sllv_epi32(words, _mm256_andnot_si256(codes, _mm256_set1_epi32(31)));
    (codes, _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_and_si256(signs, present))) as u32)
}

#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    let (mut count, mut rest) = (0, values);
    while rest.len() > 8 {
        count += probe(&rest[..8], marks).1.count_ones();
        rest = &rest[8..];
    }
    (count + probe(rest, marks).1.count_ones()) as usize
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn select_marked(values: &[u32], marks: &BitSet, positions: bool, out: &mut Vec<u32>) {
    out.reserve(values.len() + 8);
    for (index, group) in values.chunks(8).enumerate() {
        let (codes, hits) = probe(group, marks);
        let lanes = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_LANES[hits as usize % 256] as i64));
        let kept = match positions {
            true => _mm256_add_epi32(lanes, _mm256_set1_epi32(index as i32 * 8)),
            false => _mm256_permutevar8x32_epi32(codes, lanes),
        };
        // SAFETY: eight lanes past the kept values are reserved, and the hits are initialised.
        unsafe {
            _mm256_storeu_si256(out.as_mut_ptr().add(out.len()).cast(), kept);
            out.set_len(out.len() + hits.count_ones() as usize);
        }
    }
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
