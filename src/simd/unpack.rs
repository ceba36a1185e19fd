//! Unpacking numbers of one width in bits.

/// The number at `index`. `bytes` go on for sixteen past its first.
#[inline(always)]
pub fn unpack_one(bytes: &[u8], width: usize, index: usize) -> u64 {
    let (position, mask) = (index * width, !u64::MAX.unbounded_shl(width as u32));
    let window = &bytes[position / 8..position / 8 + 16];
    // A field of up to 57 bits lies within the eight bytes from its first.
    if width <= 57 {
        bytemuck::pod_read_unaligned::<u64>(&window[..8]) >> (position % 8) & mask
    } else {
        (bytemuck::pod_read_unaligned::<u128>(window) >> (position % 8)) as u64 & mask
    }
}

#[inline(always)]
pub fn unpack(bytes: &[u8], width: usize, first: usize, out: &mut [u64]) {
    for (number, index) in out.iter_mut().zip(first..) {
        *number = unpack_one(bytes, width, index);
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vbmi")]
pub fn unpack_by_eight(bytes: &[u8], width: usize, first: usize, out: &mut [u64]) {
    use std::arch::x86_64::*;

    // Eight fields are a whole number of bytes, so one shuffle serves every group.
    let (start, offset) = (first * width / 8, first * width % 8);
    let loadable = bytes
        .len()
        .checked_sub(start + 64)
        .map_or(0, |spare| spare / width.max(1) + 1);
    let groups = if width <= 56 {
        loadable.min(out.len() / 8)
    } else {
        0
    };
    let lanes = _mm512_mullo_epi64(
        _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7),
        _mm512_set1_epi64(width as i64),
    );
    let positions = _mm512_add_epi64(lanes, _mm512_set1_epi64(offset as i64));
    let first_bytes = _mm512_mullo_epi64(_mm512_srli_epi64::<3>(positions), _mm512_set1_epi8(1));
    let picks = _mm512_add_epi64(first_bytes, _mm512_set1_epi64(0x0706_0504_0302_0100));
    let shifts = _mm512_and_si512(positions, _mm512_set1_epi64(7));
    let mask = _mm512_set1_epi64(!u64::MAX.unbounded_shl(width as u32) as i64);
    let (grouped, rest) = out.split_at_mut(8 * groups);
    for (group, numbers) in grouped.chunks_exact_mut(8).enumerate() {
        let packed = &bytes[start + group * width..][..64];
        // SAFETY: both slices have the 64 bytes that are loaded and stored.
        unsafe {
            let windows =
                _mm512_permutexvar_epi8(picks, _mm512_loadu_si512(packed.as_ptr().cast()));
            _mm512_storeu_si512(
                numbers.as_mut_ptr().cast(),
                _mm512_and_si512(_mm512_srlv_epi64(windows, shifts), mask),
            );
        }
    }
    unpack(bytes, width, first + 8 * groups, rest);
}
