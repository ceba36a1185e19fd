//! Many binary searches at once, by gathers.

use std::arch::x86_64::*;

use super::load;
use crate::simd::search::{Searches, in_lockstep};

/// Binary searches, thirty-two at a time. `are_below` is given the first search of sixteen, their
/// lanes that are still open, and a position within `searches.values` for each of those.
#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn lower_bounds<T: Copy + Ord>(
    searches: &Searches<T>,
    out: &mut Vec<u32>,
    are_below: impl Fn(usize, u16, __m512i) -> u16,
) {
    // A gather's positions are signed.
    let Ok(len) = i32::try_from(searches.values.len()) else {
        return in_lockstep(searches, out);
    };
    let (count, one) = (searches.keys.len(), _mm512_set1_epi32(1));
    for first in (0..count).step_by(32) {
        let mut groups = [first, count.min(first + 16)].map(|first| {
            let ((lows, present), (highs, _)) = (
                load(&searches.starts[first..count]),
                load(&searches.ends[first..count]),
            );
            (
                first,
                present,
                lows,
                _mm512_min_epu32(highs, _mm512_set1_epi32(len)),
            )
        });
        loop {
            let mut any = 0;
            for (first, _, lows, highs) in &mut groups {
                let open = _mm512_cmplt_epu32_mask(*lows, *highs);
                let middles = _mm512_srli_epi32::<1>(_mm512_add_epi32(*lows, *highs));
                let below = are_below(*first, open, middles);
                *lows = _mm512_mask_add_epi32(*lows, below, middles, one);
                *highs = _mm512_mask_mov_epi32(*highs, open & !below, middles);
                any |= _mm512_cmplt_epu32_mask(*lows, *highs);
            }
            if any == 0 {
                break;
            }
        }
        for (_, present, lows, _) in groups {
            let mut found = [0u32; 16];
            // SAFETY: `found` has room for sixteen lanes.
            unsafe { _mm512_storeu_epi32(found.as_mut_ptr().cast(), lows) };
            out.extend_from_slice(&found[..present.count_ones() as usize]);
        }
    }
}

#[target_feature(enable = "avx512f,bmi2")]
pub fn search_codes(searches: &Searches<u32>, out: &mut Vec<u32>) {
    lower_bounds(searches, out, |first, open, positions| {
        let (zero, values) = (_mm512_setzero_si512(), searches.values.as_ptr().cast());
        // SAFETY: the position of each open lane is within `values`.
        let found = unsafe { _mm512_mask_i32gather_epi32::<4>(zero, open, positions, values) };
        _mm512_mask_cmplt_epu32_mask(open, found, load(&searches.keys[first..]).0)
    });
}

#[target_feature(enable = "avx512f,bmi2")]
pub fn search_keys(searches: &Searches<i64>, out: &mut Vec<u32>) {
    lower_bounds(searches, out, |first, open, positions| {
        let half = |first: usize, open: u8, positions: __m256i| {
            let (keys, values) = (
                searches.keys.as_ptr().wrapping_add(first),
                searches.values.as_ptr(),
            );
            // SAFETY: each open lane is a search, so it has a key, and its position is within `values`.
            let (keys, found) = unsafe {
                let found = _mm512_mask_i32gather_epi64::<8>(
                    _mm512_setzero_si512(),
                    open,
                    positions,
                    values,
                );
                (_mm512_maskz_loadu_epi64(open, keys), found)
            };
            u16::from(_mm512_mask_cmplt_epi64_mask(open, found, keys))
        };
        half(first, open as u8, _mm512_castsi512_si256(positions))
            | half(
                first + 8,
                (open >> 8) as u8,
                _mm512_extracti64x4_epi64::<1>(positions),
            ) << 8
    });
}
