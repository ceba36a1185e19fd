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
        let (mut lows, mut highs) = ([0; LANES], [0; LANES]);
        lows[..starts.len()].copy_from_slice(starts);
        highs[..ends.len()].copy_from_slice(ends);
        while lows != highs {
            for ((low, high), key) in lows.iter_mut().zip(&mut highs).zip(keys) {
                let middle = low.midpoint(*high);
                let is_below = (middle < *high) & (values[last.min(middle as usize)] < *key);
                (*low, *high) = std::hint::select_unpredictable(
                    is_below,
                    (middle.wrapping_add(1), *high),
                    (*low, middle),
                );
            }
        }
        out.extend_from_slice(&lows[..keys.len()]);
    }
}
