//! Parallel sorting of points into Morton order.

use std::cmp::Ordering;

use rayon::prelude::*;

use super::{Grid, bit_width};

/// Fewer points than this are not worth another thread.
const GRAIN: usize = 1 << 14;

/// Sorts the points in `columns`. Returns each one's former position if `track` is set.
pub fn sort(grid: &Grid, columns: &mut [Vec<u32>], len: usize, track: bool) -> Option<Vec<u32>> {
    let coder = Coder::new(grid);
    let points = (0..len).into_par_iter().with_min_len(GRAIN);
    if !track && grid.steps().len() <= 64 {
        let mut keys: Vec<u64> = points.map(|point| coder.key(columns, point)).collect();
        keys.par_sort_unstable();
        for (dim, column) in columns.iter_mut().enumerate() {
            let pairs = column.par_iter_mut().zip(&keys).with_min_len(GRAIN);
            pairs.for_each(|(coordinate, &key)| *coordinate = coder.coordinate(key, dim));
        }
        return None;
    }
    let mut keyed: Vec<(u64, u32)> = points.map(|point| (coder.key(columns, point), point as u32)).collect();
    keyed.par_sort_unstable_by(|a, b| {
        let beyond_the_key = || compare(columns, a.1 as usize, b.1 as usize).then(a.1.cmp(&b.1));
        a.0.cmp(&b.0).then_with(beyond_the_key)
    });
    let order: Vec<u32> = keyed.iter().map(|&(_, point)| point).collect();
    drop(keyed);
    for column in columns {
        *column = order.par_iter().with_min_len(GRAIN).map(|&point| column[point as usize]).collect();
    }
    Some(order)
}

/// Morton order without keys: the dimension that differs in the highest bit decides.
pub fn compare(columns: &[Vec<u32>], a: usize, b: usize) -> Ordering {
    let deciding = columns.iter().rev().max_by_key(|column| bit_width(u64::from(column[a] ^ column[b])));
    deciding.map_or(Ordering::Equal, |column| column[a].cmp(&column[b]))
}

/// Converts between points and the first 64 bits of their Morton codes, a byte at a time.
struct Coder {
    spread: Vec<[[u64; 256]; 4]>,
    gather: Vec<[[u32; 256]; 8]>,
}

impl Coder {
    fn new(grid: &Grid) -> Self {
        let mut spread = vec![[[0; 256]; 4]; grid.arity()];
        let mut gather = vec![[[0; 256]; 8]; grid.arity()];
        for (step, place) in grid.steps().iter().zip((0..64usize).rev()) {
            let bit = step.bit as usize;
            for byte in 0..256 {
                spread[step.dim][bit / 8][byte] |= (byte as u64 >> (bit % 8) & 1) << place;
                gather[step.dim][place / 8][byte] |= (byte as u32 >> (place % 8) & 1) << bit;
            }
        }
        Self { spread, gather }
    }

    #[inline]
    fn key(&self, columns: &[Vec<u32>], point: usize) -> u64 {
        columns.iter().zip(&self.spread).fold(0, |key, (column, tables)| {
            let bytes = column[point].to_le_bytes();
            tables.iter().zip(bytes).fold(key, |key, (table, byte)| key | table[usize::from(byte)])
        })
    }

    #[inline]
    fn coordinate(&self, key: u64, dim: usize) -> u32 {
        let parts = self.gather[dim].iter().zip(key.to_le_bytes());
        parts.fold(0, |coordinate, (table, byte)| coordinate | table[usize::from(byte)])
    }
}
