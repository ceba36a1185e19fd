//! Parallel sorting of points into Morton order.

use rayon::prelude::*;

use super::Grid;
use super::grid::Step;

/// Fewer points than this are not worth another thread.
const GRAIN: usize = 1 << 14;

/// Sorts the points in `columns`. Returns each one's former position if `track` is set.
pub fn sort(grid: &Grid, columns: &mut [Vec<u32>], len: usize, track: bool) -> Option<Vec<u32>> {
    let coder = Coder::new(grid);
    if !track && grid.steps().len() <= 64 {
        let longest = (len / (8 * rayon::current_num_threads())).max(GRAIN);
        sort_in_place(
            &coder,
            grid.steps(),
            columns.iter_mut().map(Vec::as_mut_slice).collect(),
            longest,
        );
        return None;
    }
    let points = (0..len).into_par_iter().with_min_len(GRAIN);
    let mut keyed: Vec<(u64, u32)> = points
        .map(|point| (coder.key(columns, point), point as u32))
        .collect();
    keyed.par_sort_unstable_by(|a, b| {
        let beyond_the_key = || {
            grid.compare(|dim| [a.1, b.1].map(|point| columns[dim][point as usize]))
                .then(a.1.cmp(&b.1))
        };
        a.0.cmp(&b.0).then_with(beyond_the_key)
    });
    let order: Vec<u32> = keyed.iter().map(|&(_, point)| point).collect();
    drop(keyed);
    for column in columns {
        *column = order
            .par_iter()
            .with_min_len(GRAIN)
            .map(|&point| column[point as usize])
            .collect();
    }
    Some(order)
}

/// Sorts points that differ only in the bits of `steps`. It splits them by those bits until
/// a part has no more than `longest`, so only a few keys exist at a time.
fn sort_in_place(coder: &Coder, steps: &[Step], mut columns: Vec<&mut [u32]>, longest: usize) {
    let Some((step, later)) = steps.split_first() else {
        return;
    };
    let len = columns[step.dim].len();
    if len <= longest {
        let mut keys: Vec<u64> = (0..len).map(|point| coder.key(&columns, point)).collect();
        keys.sort_unstable();
        for (dim, column) in columns.into_iter().enumerate() {
            column
                .iter_mut()
                .zip(&keys)
                .for_each(|(coordinate, &key)| *coordinate = coder.coordinate(key, dim));
        }
        return;
    }
    // Every column gets the same swaps. The deciding one goes last, as the others read it.
    let deciding = std::mem::take(&mut columns[step.dim]);
    let is_lower = |coordinate: u32| coordinate >> step.bit & 1 == 0;
    columns
        .iter_mut()
        .for_each(|column| _ = partition(column, |point, _| is_lower(deciding[point])));
    let lower = partition(deciding, |_, coordinate| is_lower(coordinate));
    columns[step.dim] = deciding;
    let (lower, upper) = columns
        .into_iter()
        .map(|column| column.split_at_mut(lower))
        .unzip();
    rayon::join(
        || sort_in_place(coder, later, lower, longest),
        || sort_in_place(coder, later, upper, longest),
    );
}

/// Moves to the front the items that are `chosen` by their position and value. Returns their number.
#[inline]
fn partition(items: &mut [u32], chosen: impl Fn(usize, u32) -> bool) -> usize {
    (0..items.len()).fold(0, |front, position| {
        let item = items[position];
        items.swap(front, position);
        front + usize::from(chosen(position, item))
    })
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
    fn key(&self, columns: &[impl AsRef<[u32]>], point: usize) -> u64 {
        columns
            .iter()
            .zip(&self.spread)
            .fold(0, |key, (column, tables)| {
                let bytes = column.as_ref()[point].to_le_bytes();
                tables
                    .iter()
                    .zip(bytes)
                    .fold(key, |key, (table, byte)| key | table[usize::from(byte)])
            })
    }

    #[inline]
    fn coordinate(&self, key: u64, dim: usize) -> u32 {
        let parts = self.gather[dim].iter().zip(key.to_le_bytes());
        parts.fold(0, |coordinate, (table, byte)| {
            coordinate | table[usize::from(byte)]
        })
    }
}
