//! The fold of any range of an annotation's values, without a pass over them.
//!
//! Integers that are summed have prefix sums. No other fold can be undone exactly, so those have a
//! binary tree in one array: node `i` is the fold of nodes `2i` and `2i + 1`, and the values come last.

use super::number::{Number, Numbers, Semiring, each, greatest, identity, least};
use crate::formula::{Fold, Repr};

impl Semiring {
    fn subtracts(self) -> bool {
        self.fold == Fold::Sum && matches!(self.repr, Repr::Int | Repr::Wide)
    }
}

impl Numbers {
    /// The table that [`Self::fold_ranges`] reads. It is at most twice as long, and one more.
    pub fn for_ranges(&self, semiring: Semiring) -> Self {
        match semiring.subtracts() {
            true => each!(self, values => prefix_sums(values)),
            false => each!(self, values => tree(values, semiring.fold)),
        }
    }

    pub fn fold_ranges(&self, starts: &[u32], ends: &[u32], semiring: Semiring) -> Self {
        let ranges = starts.iter().zip(ends);
        let ranges = ranges.map(|(&start, &end)| (start as usize, end as usize));
        match semiring.subtracts() {
            true => {
                each!(self, sums => Number::wrap(ranges.map(|(start, end)| sums[end].minus(sums[start])).collect()))
            }
            false => {
                each!(self, nodes => Number::wrap(ranges.map(|range| climb(nodes, range, semiring.fold)).collect()))
            }
        }
    }
}

#[inline]
fn folded<T: Number>(a: T, b: T, fold: Fold) -> T {
    match fold {
        Fold::Sum => a.plus(b),
        Fold::Min => least(a, b),
        Fold::Max => greatest(a, b),
    }
}

fn prefix_sums<T: Number>(values: &[T]) -> Numbers {
    let running = values.iter().scan(T::default(), |sum, &value| {
        *sum = sum.plus(value);
        Some(*sum)
    });
    T::wrap(std::iter::once(T::default()).chain(running).collect())
}

fn tree<T: Number>(values: &[T], fold: Fold) -> Numbers {
    let mut nodes = [values, values].concat();
    for node in (1..values.len()).rev() {
        nodes[node] = folded(nodes[2 * node], nodes[2 * node + 1], fold);
    }
    T::wrap(nodes)
}

fn climb<T: Number>(nodes: &[T], (start, end): (usize, usize), fold: Fold) -> T {
    let (mut start, mut end) = (start + nodes.len() / 2, end + nodes.len() / 2);
    let (mut total, none) = (identity(fold), identity(fold));
    while start < end {
        let first = std::hint::select_unpredictable(start % 2 == 1, nodes[start], none);
        let last = std::hint::select_unpredictable(end % 2 == 1, nodes[end - 1], none);
        total = folded(total, folded(first, last, fold), fold);
        (start, end) = (start.div_ceil(2), end / 2);
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formula::Combine;

    #[test]
    fn every_range_has_the_fold_of_its_values() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in 0..24u32 {
            let integers = Numbers::Int((0..len).map(|_| rng.i64(-9..9)).collect());
            for (repr, fold) in
                itertools::iproduct!([Repr::Int, Repr::Float], [Fold::Sum, Fold::Min, Fold::Max])
            {
                let semiring = Semiring {
                    repr,
                    fold,
                    combine: Combine::Times,
                };
                let values = integers.clone().into_repr(repr);
                let table = values.for_ranges(semiring);
                for (start, end) in
                    (0..len).flat_map(|start| (start + 1..=len).map(move |end| (start, end)))
                {
                    let rows: Vec<u32> = (start..end).collect();
                    let mut expected = Numbers::empty(repr);
                    expected.grow(1, fold);
                    expected.fold_in(&vec![0; rows.len()], &values.gather(&rows), fold);
                    assert_eq!(table.fold_ranges(&[start], &[end], semiring), expected);
                }
            }
        }
    }
}
