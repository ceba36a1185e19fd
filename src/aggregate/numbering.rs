//! Numbering the distinct keys of a stream of tuples, in the order in which they come.

use std::ops::Range;

use crate::relation::take_front;

/// The most keys that are looked up in an array. More are hashed.
pub const DENSEST: u128 = 1 << 22;

const FEWEST_PLACES: usize = 1 << 10;

/// A *round* is a stretch of tuples within which equal keys get one number. Starting the next
/// costs nothing, because numbers only rise: an entry below `round` is from an earlier one.
///
/// Keys are numbered from `taken + 1` in the table, so that zero is never a number, and from zero outside it.
pub struct Numbering {
    /// By column: its number of codes, if the table has an entry for every key.
    radices: Option<Vec<u32>>,
    table: Vec<u32>,
    /// The entries that this round hashes into. After a hub, the others would only cost cache misses.
    in_use: usize,
    /// By column: the key of each number that has not been taken.
    pub keys: Vec<Vec<u32>>,
    taken: u32,
    round: u32,
    next: u32,
    places: Vec<u32>,
}

impl Numbering {
    /// For keys whose columns have `sizes` codes. An array is used if it takes no more than `most_entries`.
    pub fn new(sizes: &[u32], most_entries: usize) -> Self {
        let volume = sizes
            .iter()
            .fold(1u128, |volume, &size| volume.saturating_mul(size.into()));
        let radices = (volume <= DENSEST.min(most_entries as u128)).then(|| sizes.to_vec());
        let table = vec![
            0;
            if radices.is_some() {
                volume as usize
            } else {
                FEWEST_PLACES
            }
        ];
        Self {
            radices,
            table,
            in_use: FEWEST_PLACES,
            keys: vec![Vec::new(); sizes.len()],
            taken: 0,
            round: 1,
            next: 1,
            places: Vec::new(),
        }
    }

    /// How many numbers there are.
    pub fn len(&self) -> usize {
        (self.next - self.taken - 1) as usize
    }

    /// How many of them are from earlier rounds.
    pub fn settled(&self) -> usize {
        (self.round - self.taken - 1) as usize
    }

    pub fn bytes(&self) -> usize {
        4 * (self.table.len() + self.keys.iter().map(Vec::capacity).sum::<usize>())
    }

    pub fn next_round(&mut self) {
        let enough = (4 * (self.next - self.round) as usize).next_power_of_two();
        self.in_use = self.in_use.min(enough.max(16 * FEWEST_PLACES));
        self.round = self.next;
    }

    /// Removes the keys of earlier rounds. The other numbers fall by as many.
    pub fn take_settled(&mut self) -> Vec<Vec<u32>> {
        let settled = self.settled();
        self.taken += settled as u32;
        if self.taken > 1 << 30 {
            self.table
                .iter_mut()
                .for_each(|entry| *entry = entry.saturating_sub(self.taken));
            (self.round, self.next, self.taken) =
                (self.round - self.taken, self.next - self.taken, 0);
        }
        self.keys
            .iter_mut()
            .map(|column| take_front(column, settled))
            .collect()
    }

    /// Appends the number of each tuple of `columns` within `span`.
    pub fn number(&mut self, columns: &[&[u32]], span: Range<usize>, numbers: &mut Vec<u32>) {
        let first = self.taken + 1;
        match (&self.radices, columns) {
            (_, []) => {
                self.next = self.round + 1;
                numbers.resize(numbers.len() + span.len(), self.round - first);
            }
            (Some(_), [only]) => {
                let mut keys = std::mem::take(&mut self.keys[0]);
                self.number_places(&only[span], numbers, &mut keys, |_, place| place);
                self.keys[0] = keys;
            }
            (Some(radices), _) => {
                let (mut places, mut firsts) = (std::mem::take(&mut self.places), Vec::new());
                places.clear();
                places.resize(span.len(), 0);
                for (column, radix) in columns.iter().zip(radices) {
                    places
                        .iter_mut()
                        .zip(&column[span.clone()])
                        .for_each(|(place, code)| *place = *place * radix + code);
                }
                self.number_places(&places, numbers, &mut firsts, |tuple, _| {
                    (span.start + tuple) as u32
                });
                for (keys, column) in self.keys.iter_mut().zip(columns) {
                    keys.extend(firsts.iter().map(|&tuple| column[tuple as usize]));
                }
                self.places = places;
            }
            (None, _) => {
                span.for_each(|tuple| numbers.push(self.number_hashed(columns, tuple) - first))
            }
        }
    }

    /// Numbers places of the table, and appends to `news` a `note` of each that is new.
    #[inline]
    fn number_places(
        &mut self,
        places: &[u32],
        numbers: &mut Vec<u32>,
        news: &mut Vec<u32>,
        note: impl Fn(usize, u32) -> u32,
    ) {
        let (first, round, before, table) =
            (self.taken + 1, self.round, self.next, &mut self.table[..]);
        let (known, mut next) = (news.len(), self.next);
        news.resize(known + places.len(), 0);
        let notes = &mut news[known..];
        let numbered = numbers.len();
        numbers.resize(numbered + places.len(), 0);
        for (tuple, (&place, number)) in places.iter().zip(&mut numbers[numbered..]).enumerate() {
            let entry = &mut table[place as usize];
            let is_new = *entry < round;
            let own = std::hint::select_unpredictable(is_new, next, *entry);
            (*entry, *number) = (own, own - first);
            notes[(next - before) as usize] = note(tuple, place);
            next += u32::from(is_new);
        }
        news.truncate(known + (next - before) as usize);
        self.next = next;
    }

    #[inline]
    fn number_hashed(&mut self, columns: &[&[u32]], tuple: usize) -> u32 {
        if (self.next - self.round) as usize * 2 >= self.in_use {
            self.grow();
        }
        let mut place = self.place_of(columns.iter().map(|column| column[tuple]));
        loop {
            let entry = self.table[place];
            if entry < self.round {
                self.keys
                    .iter_mut()
                    .zip(columns)
                    .for_each(|(keys, column)| keys.push(column[tuple]));
                self.table[place] = self.next;
                self.next += 1;
                return self.next - 1;
            }
            if self
                .keys
                .iter()
                .zip(columns)
                .all(|(keys, column)| keys[(entry - self.taken - 1) as usize] == column[tuple])
            {
                return entry;
            }
            place = (place + 1) & (self.in_use - 1);
        }
    }

    #[inline]
    fn place_of(&self, key: impl Iterator<Item = u32>) -> usize {
        let hash = key.fold(0u64, |hash, code| {
            (hash.rotate_left(29) ^ u64::from(code)).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        });
        (hash >> (64 - self.in_use.trailing_zeros())) as usize
    }

    #[cold]
    fn grow(&mut self) {
        self.table[..self.in_use].fill(0);
        self.in_use *= 4;
        if self.in_use > self.table.len() {
            self.table = vec![0; self.in_use];
        }
        for number in self.round..self.next {
            let mut place = self.place_of(
                self.keys
                    .iter()
                    .map(|keys| keys[(number - self.taken - 1) as usize]),
            );
            while self.table[place] >= self.round {
                place = (place + 1) & (self.in_use - 1);
            }
            self.table[place] = number;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashed_keys_keep_their_numbers_through_long_and_short_rounds() {
        let (mut rng, mut numbering) = (
            fastrand::Rng::with_seed(2),
            Numbering::new(&[1 << 20; 2], 0),
        );
        for len in [90_000, 10, 30_000, 0, 200_000, 5] {
            let [xs, ys] = [(); 2].map(|()| (0..len).map(|_| rng.u32(..400)).collect::<Vec<_>>());
            let (mut numbers, mut known) = (Vec::new(), std::collections::HashMap::new());
            numbering.number(&[&xs, &ys], 0..len, &mut numbers);
            for (key, number) in xs.iter().zip(&ys).zip(numbers) {
                let next = known.len() as u32;
                assert_eq!(number, *known.entry(key).or_insert(next));
            }
            numbering.next_round();
            assert_eq!(numbering.take_settled()[0].len(), known.len());
        }
    }
}
