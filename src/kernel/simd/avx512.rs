//! The kernels on sixteen lanes.

use std::arch::x86_64::*;

use super::avx2::prefetch;
use super::{BitSet, Leaf, Tier};
use crate::quadtree::MAX_LEAF_POINTS;

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512vl")
        && is_x86_feature_detected!("avx512vbmi")
        && is_x86_feature_detected!("avx512vbmi2")
        && is_x86_feature_detected!("avx512vpopcntdq")
        && is_x86_feature_detected!("gfni")
}

super::shared_loops!(#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vpopcntdq,bmi1,bmi2,lzcnt,popcnt")]);

#[inline]
#[target_feature(enable = "avx512f")]
fn lane_numbers() -> __m512i {
    _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15)
}

/// Loads up to sixteen `values`, and returns them with a bit for each that is in `marks`.
#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn probe(values: &[u32], marks: &BitSet) -> (__m512i, u16) {
    let present = _bzhi_u32(0xFFFF, values.len().min(16) as u32) as u16;
    // SAFETY: the mask covers only lanes within `values`.
    let codes = unsafe { _mm512_maskz_loadu_epi32(present, values.as_ptr().cast()) };
    let last = _mm512_set1_epi32((marks.words().len() * 2 - 1) as i32);
    let indices = _mm512_min_epu32(_mm512_srli_epi32::<5>(codes), last);
    // SAFETY: every index is clamped to the last half-word of `marks`, which is never empty.
    let words = unsafe {
        _mm512_mask_i32gather_epi32::<4>(_mm512_setzero_si512(), present, indices, marks.words().as_ptr().cast())
    };
    (codes, _mm512_test_epi32_mask(_mm512_rorv_epi32(words, codes), _mm512_set1_epi32(1)))
}

#[inline]
#[target_feature(enable = "avx512f,bmi2,popcnt")]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    let (mut count, mut rest) = (0, values);
    while rest.len() > 16 {
        count += probe(&rest[..16], marks).1.count_ones();
        rest = &rest[16..];
    }
    (count + probe(rest, marks).1.count_ones()) as usize
}

#[target_feature(enable = "avx512f,bmi2,popcnt")]
pub fn select_marked(values: &[u32], marks: &BitSet, positions: bool, out: &mut Vec<u32>) {
    out.reserve(values.len() + 16);
    for (index, group) in values.chunks(16).enumerate() {
        let (codes, hits) = probe(group, marks);
        let items =
            if positions { _mm512_add_epi32(lane_numbers(), _mm512_set1_epi32(index as i32 * 16)) } else { codes };
        // SAFETY: sixteen lanes past the kept values are reserved, and the hits are initialised.
        unsafe {
            _mm512_storeu_si512(out.as_mut_ptr().add(out.len()).cast(), _mm512_maskz_compress_epi32(hits, items));
            out.set_len(out.len() + hits.count_ones() as usize);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,lzcnt,popcnt")]
pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    /// A field this wide still fits four bytes at any bit offset.
    const WIDEST_FIELD: usize = 25;
    let byte_numbers =
        _mm512_add_epi32(_mm512_mullo_epi32(lane_numbers(), _mm512_set1_epi8(4)), _mm512_set1_epi32(0x0302_0100));
    let mut slots = [0u8; MAX_LEAF_POINTS + 64];
    let mut count = 0;
    for (index, word) in leaf.slot_words().enumerate() {
        let mut found =
            _mm512_maskz_compress_epi8(word, _mm512_add_epi8(byte_numbers, _mm512_set1_epi8((index * 64) as i8)));
        if leaf.is_unary() {
            found = _mm512_sub_epi8(found, _mm512_add_epi8(byte_numbers, _mm512_set1_epi8(count as i8)));
        }
        // SAFETY: the slice has the 64 bytes that are stored.
        unsafe { _mm512_storeu_si512(slots[count..count + 64].as_mut_ptr().cast(), found) };
        count += word.count_ones() as usize;
    }
    for (dim, column) in dims.iter().zip(columns) {
        let field = leaf.field(*dim);
        if field.width > WIDEST_FIELD {
            leaf.decode(origin, std::slice::from_ref(dim), std::slice::from_mut(column));
            continue;
        }
        // Sixteen fields are a whole number of bytes, so these serve every group.
        let width = _mm512_set1_epi32(field.width as i32);
        let offsets =
            _mm512_add_epi32(_mm512_mullo_epi16(lane_numbers(), width), _mm512_set1_epi32(field.offset as i32 & 7));
        let first_bytes = _mm512_mullo_epi32(_mm512_srli_epi32::<3>(offsets), _mm512_set1_epi8(1));
        let picks = _mm512_add_epi32(first_bytes, _mm512_set1_epi32(0x0302_0100));
        let shifts = _mm512_and_si512(offsets, _mm512_set1_epi32(7));
        let mask = _mm512_set1_epi32((1 << field.width) - 1);
        let matrix = _mm_set1_epi64x(EXTRACT_MATRIX[usize::from(field.lanes)] as i64);
        let base = _mm512_set1_epi32(origin[*dim] as i32);

        column.reserve(leaf.len + 15);
        for group in 0..leaf.len.div_ceil(16) {
            let packed = &leaf.bytes[field.offset / 8 + group * 2 * field.width..][..64];
            // SAFETY: both slices have the bytes that are loaded.
            let (packed, slots) = unsafe {
                (_mm512_loadu_si512(packed.as_ptr().cast()), _mm_loadu_si128(slots[group * 16..][..16].as_ptr().cast()))
            };
            let low = _mm512_and_si512(_mm512_srlv_epi32(_mm512_permutexvar_epi8(picks, packed), shifts), mask);
            let high = _mm512_sllv_epi32(_mm512_cvtepu8_epi32(_mm_gf2p8affine_epi64_epi8::<0>(slots, matrix)), width);
            let coordinates = _mm512_or_si512(_mm512_or_si512(base, high), low);
            // SAFETY: the leaf's length, rounded up to a whole group, is reserved.
            unsafe { _mm512_storeu_si512(column.as_mut_ptr().add(column.len() + group * 16).cast(), coordinates) };
        }
        // SAFETY: the loop initialised `leaf.len` more values.
        unsafe { column.set_len(column.len() + leaf.len) };
    }
}

/// For each byte, the bit matrix that packs together the bits that it selects.
static EXTRACT_MATRIX: [u64; 256] = {
    let mut table = [0; 256];
    let mut lanes = 1usize;
    while lanes < 256 {
        table[lanes] = table[lanes & (lanes - 1)] >> 8 | 1 << (56 + lanes.trailing_zeros());
        lanes += 1;
    }
    table
};
