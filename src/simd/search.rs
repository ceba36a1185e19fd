//! Many binary searches at once, so that their reads overlap.

use super::Simd;

/// For each of `keys`: the range of `values`, which ascend there, that it is searched in.
pub struct Searches<'a, T> {
    pub values: &'a [T],
    pub keys: &'a [T],
    pub starts: &'a [u32],
    pub ends: &'a [u32],
}

/// A type that the vector code can search.
pub trait Searchable: Copy + Ord {
    /// Appends, for each search, the first position of its range whose value is not below its key, or else its end.
    fn lower_bounds(simd: Simd, searches: &Searches<Self>, out: &mut Vec<u32>);
}

#[inline(always)]
pub(super) fn in_lockstep<T: Copy + Ord>(searches: &Searches<T>, out: &mut Vec<u32>) {
    const LANES: usize = 8;
    let Searches {
        values,
        keys,
        starts,
        ends,
    } = *searches;
    let Some(last) = values.len().checked_sub(1) else {
        return out.extend_from_slice(starts);
    };
    for ((keys, starts), ends) in keys
        .chunks(LANES)
        .zip(starts.chunks(LANES))
        .zip(ends.chunks(LANES))
    {
        let (mut lows, mut lens, mut own) = ([0; LANES], [0; LANES], [keys[0]; LANES]);
        for (lane, (&key, (&start, &end))) in keys.iter().zip(starts.iter().zip(ends)).enumerate() {
            (lows[lane], lens[lane], own[lane]) = (start, end - start, key);
        }
        // Each answer is at most `len` past `low`, and a round halves `len`.
        let mut longest = lens.iter().fold(0, |all, len| all | len);
        while longest > 0 {
            for ((low, len), key) in lows.iter_mut().zip(&mut lens).zip(&own) {
                let half = *len / 2;
                let is_below = values[last.min((*low + half) as usize)] < *key;
                *low += std::hint::select_unpredictable(is_below, *len - half, 0);
                *len = half;
            }
            longest /= 2;
        }
        out.extend_from_slice(&lows[..keys.len()]);
    }
}
