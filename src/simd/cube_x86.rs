//! The kernels of `cube`, on 256 and on 512 bits.

pub mod avx2 {
    use std::arch::x86_64::*;

    use super::super::cube::{self, Cube, Faces, Points};
    use super::super::lanes::set_lanes;

    #[target_feature(enable = "avx2")]
    pub fn meet_faces([xy, xz, yz]: &Faces, cubes: &mut [Cube]) {
        let byte = |x: i64| x * cube::LOW_BITS as i64;
        let halves =
            [0, 4].map(|x| _mm256_setr_epi64x(byte(x), byte(x + 1), byte(x + 2), byte(x + 3)));
        let bits = _mm256_set1_epi64x(0x8040_2010_0804_0201_u64 as i64);
        for (cube, ((&xy, &xz), &yz)) in cubes.iter_mut().zip(xy.iter().zip(xz).zip(yz)) {
            let (xy, xz) = (_mm256_set1_epi64x(xy as i64), _mm256_set1_epi64x(xz as i64));
            for (words, picks) in cube.0.chunks_exact_mut(4).zip(halves) {
                let rows = _mm256_and_si256(_mm256_shuffle_epi8(xy, picks), bits);
                let both = _mm256_and_si256(
                    _mm256_shuffle_epi8(xz, picks),
                    _mm256_set1_epi64x(yz as i64),
                );
                let all = _mm256_and_si256(_mm256_cmpeq_epi8(rows, bits), both);
                // SAFETY: the chunk has the four words that are stored.
                unsafe { _mm256_storeu_si256(words.as_mut_ptr().cast(), all) };
            }
        }
    }

    #[target_feature(enable = "avx2,popcnt")]
    pub fn find_points(cubes: &[Cube], points: &mut Points) {
        points.prepare(cubes.len());
        let (firsts, mut len) = (&mut points.firsts[..], 0);
        for (index, &cube) in cubes.iter().enumerate() {
            let mut found = u8::MAX;
            for (half, shift) in bytemuck::cast::<_, [__m256i; 2]>(cube)
                .into_iter()
                .zip([0, 4])
            {
                let zeros = _mm256_cmpeq_epi64(half, _mm256_setzero_si256());
                found ^= (_mm256_movemask_pd(_mm256_castsi256_pd(zeros)) as u8) << shift;
            }
            let own = _mm256_add_epi32(
                _mm256_slli_epi32::<6>(set_lanes(found)),
                _mm256_set1_epi32(512 * index as i32),
            );
            firsts[len..][..8].copy_from_slice(&bytemuck::cast::<_, [u32; 8]>(own));
            len += found.count_ones() as usize;
        }
        let all: &[u64] = bytemuck::cast_slice(cubes);
        for (word, &first) in points.words.iter_mut().zip(&firsts[..len]) {
            *word = all[first as usize / 64];
        }
        points.len = len;
    }

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub fn take_points(points: &mut Points, enough: usize, out: &mut Vec<u32>) {
        cube::take_points(points, enough, out);
    }
}

pub mod avx512 {
    use std::arch::x86_64::*;

    use super::super::cube::{Cube, Faces, LOW_BITS, Points};

    /// Eight words: `first`, and then each `step` more.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn rising(first: u64, step: u64) -> __m512i {
        let word = |at: u64| (first + at * step) as i64;
        _mm512_setr_epi64(
            word(0),
            word(1),
            word(2),
            word(3),
            word(4),
            word(5),
            word(6),
            word(7),
        )
    }

    #[target_feature(enable = "avx512f,avx512bw")]
    pub fn meet_faces([xy, xz, yz]: &Faces, cubes: &mut [Cube]) {
        let picks = rising(0, LOW_BITS);
        for (cube, ((&xy, &xz), &yz)) in cubes.iter_mut().zip(xy.iter().zip(xz).zip(yz)) {
            let rows = _mm512_maskz_shuffle_epi8(xy, _mm512_set1_epi64(xz as i64), picks);
            let all = _mm512_and_si512(rows, _mm512_set1_epi64(yz as i64));
            // SAFETY: a cube is the 64 bytes that are stored.
            unsafe { _mm512_storeu_si512(cube.0.as_mut_ptr().cast(), all) };
        }
    }

    #[target_feature(enable = "avx512f,avx512vl,popcnt")]
    pub fn find_points(cubes: &[Cube], points: &mut Points) {
        points.prepare(cubes.len());
        let (mut len, mut firsts) = (0, _mm256_setr_epi32(0, 64, 128, 192, 256, 320, 384, 448));
        let (all_words, all_firsts) = (points.words.as_mut_ptr(), points.firsts.as_mut_ptr());
        for cube in cubes {
            // SAFETY: a cube is the 64 bytes that are loaded. Both vectors have eight places
            // for each cube, and each earlier cube has taken at most eight.
            unsafe {
                let words = _mm512_loadu_si512(cube.0.as_ptr().cast());
                let found = _mm512_test_epi64_mask(words, words);
                _mm512_storeu_si512(
                    all_words.add(len).cast(),
                    _mm512_maskz_compress_epi64(found, words),
                );
                _mm256_storeu_si256(
                    all_firsts.add(len).cast(),
                    _mm256_maskz_compress_epi32(found, firsts),
                );
                len += found.count_ones() as usize;
            }
            firsts = _mm256_add_epi32(firsts, _mm256_set1_epi32(512));
        }
        points.len = len;
    }

    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
    pub fn take_points(points: &mut Points, enough: usize, out: &mut Vec<u32>) {
        out.clear();
        out.reserve(enough.min(64 * (points.len - points.next)) + 64);
        let (numbers, mut len) = (rising(0x0706_0504_0302_0100, 8 * LOW_BITS), 0);
        let (left, mut taken) = (points.next..points.len, 0);
        for (&word, &first) in points.words[left.clone()].iter().zip(&points.firsts[left]) {
            if len >= enough {
                break;
            }
            let (mut bits, end) = (
                _mm512_maskz_compress_epi8(word, numbers),
                len + word.count_ones() as usize,
            );
            while len < end {
                let sixteen = _mm512_cvtepu8_epi32(_mm512_castsi512_si128(bits));
                let sixteen = _mm512_add_epi32(sixteen, _mm512_set1_epi32(first as i32));
                // SAFETY: this word's 64 places begin below `enough`, and at most 64 for each
                // earlier word from the start, so they are reserved.
                unsafe { _mm512_storeu_si512(out.as_mut_ptr().add(len).cast(), sixteen) };
                bits = _mm512_alignr_epi32::<4>(bits, bits);
                len += 16;
            }
            (len, taken) = (end, taken + 1);
        }
        points.next += taken;
        // SAFETY: the loop initialised so many values.
        unsafe { out.set_len(len) };
    }
}
