//! Counting within one row. If every later variable must lie in the same row of the first,
//! that row is renumbered from zero and each relation among them becomes a small bit
//! matrix. An intersection is then an AND of a few words.

use std::ops::Range;
use std::sync::Arc;

use super::level::{Bindings, LOPSIDED, Level};
use super::lists::keep_listed;
use crate::formula::Sign;
use crate::quadtree::{Comparison, ones};
use crate::relation::Trie;
use crate::simd::{BitSet, Marks};

/// The lengths of row that it takes. Below, the matrices are not worth building.
const LENGTHS: Range<usize> = 4..2049;

/// A relation between two of the later variables.
#[derive(Clone)]
enum Link {
    /// The pairs that a trie holds, or does not.
    Rows(Arc<Trie>, Sign),
    /// The later variable compares so with the earlier.
    Order(Comparison),
}

impl Link {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Rows(a, x), Self::Rows(b, y)) => Arc::ptr_eq(a, b) && x == y,
            (Self::Order(a), Self::Order(b)) => a == b,
            _ => false,
        }
    }
}

#[derive(Default)]
struct Variable {
    allowed: Option<BitSet>,
    /// How it compares with the first variable.
    orders: Vec<Comparison>,
    /// The later variables that it constrains, each with a link's number.
    constrains: Vec<(usize, usize)>,
}

/// The levels after the first, in a form that needs only matrices.
pub struct Neighbourhood {
    /// Its rows hold every variable.
    home: Arc<Trie>,
    size: u32,
    links: Vec<Link>,
    variables: Vec<Variable>,
}

impl Neighbourhood {
    pub fn of(levels: &[Level]) -> Option<Self> {
        let (last, others) = levels.split_last()?;
        let ([tail], true) = (
            &last.tails[..],
            levels.len() >= 3 && others.iter().all(|level| level.tails.is_empty()),
        ) else {
            return None;
        };
        let home = Arc::clone(&levels[1].fresh.lists.first()?.trie);
        let mut this = Self {
            home,
            size: tail.size,
            links: Vec::new(),
            variables: Vec::new(),
        };
        levels[1..]
            .iter()
            .chain([tail])
            .try_for_each(|level| this.add(level))?;
        Some(this)
    }

    fn add(&mut self, level: &Level) -> Option<()> {
        if level.unary.is_some()
            || !level.weighted.is_empty()
            || !level.nested.is_empty()
            || !level.checks.is_empty()
        {
            return None;
        }
        let (mut variable, mut is_at_home) = (
            Variable {
                allowed: level.allowed.clone(),
                ..Variable::default()
            },
            false,
        );
        for side in [&level.fresh, &level.stable] {
            let rows = side
                .lists
                .iter()
                .map(|row| (row, Sign::Member))
                .chain(side.excluded.iter().map(|row| (row, Sign::Absent)));
            let rows = rows.map(|(row, sign)| {
                (row.trie.tiers.len() == 1)
                    .then(|| (row.path[0], Link::Rows(Arc::clone(&row.trie), sign)))
            });
            let orders = side.bounds.iter().copied().chain(
                side.unequal
                    .iter()
                    .map(|&depth| (Comparison::NotEqual, depth)),
            );
            for constraint in
                rows.chain(orders.map(|(comparison, depth)| Some((depth, Link::Order(comparison)))))
            {
                match constraint? {
                    (0, Link::Rows(trie, Sign::Member)) if Arc::ptr_eq(&trie, &self.home) => {
                        is_at_home = true
                    }
                    (0, Link::Order(comparison)) => variable.orders.push(comparison),
                    (0, Link::Rows(..)) => return None,
                    (depth, link) => {
                        let number = self
                            .links
                            .iter()
                            .position(|own| own.is_same(&link))
                            .unwrap_or(self.links.len());
                        self.links
                            .extend((number == self.links.len()).then_some(link));
                        let own = self.variables.len();
                        self.variables[depth - 1].constrains.push((own, number));
                    }
                }
            }
        }
        self.variables.push(variable);
        is_at_home.then_some(())
    }

    pub fn worker_bytes(&self) -> usize {
        let longest = self.home.longest_row.min(LENGTHS.end);
        Marks::bytes(self.size)
            + 2 * self.size as usize
            + self.links.len() * longest * longest.div_ceil(64).next_power_of_two() * 8
    }
}

/// One worker's scratch space.
#[derive(Default)]
pub struct Matrices {
    marks: Option<Marks>,
    /// By code: its position in the current row.
    positions: Vec<u16>,
    hits: Vec<u32>,
    /// By link, then by position: the positions that it is linked to.
    bits: Vec<u64>,
    /// By number of bound variables, then by variable: its candidates.
    candidates: Vec<u64>,
}

impl Matrices {
    /// The number of results under the first variable's value, with the second `within` a
    /// range, unless its row has an unsuitable length.
    #[inline]
    pub fn count(
        &mut self,
        local: &Neighbourhood,
        bindings: &mut Bindings,
        within: &Range<u32>,
    ) -> Option<u64> {
        let row = local.home.tiers[0].row(bindings.values[0]);
        LENGTHS
            .contains(&row.len())
            .then(|| match row.len().div_ceil(64) {
                1 => self.count_in::<1>(local, bindings, row, within),
                2 => self.count_in::<2>(local, bindings, row, within),
                3..=4 => self.count_in::<4>(local, bindings, row, within),
                5..=8 => self.count_in::<8>(local, bindings, row, within),
                9..=16 => self.count_in::<16>(local, bindings, row, within),
                _ => self.count_in::<32>(local, bindings, row, within),
            })
    }

    fn count_in<const WORDS: usize>(
        &mut self,
        local: &Neighbourhood,
        bindings: &mut Bindings,
        row: &[u32],
        within: &Range<u32>,
    ) -> u64 {
        self.build(local, bindings, row, WORDS);
        let count = local.variables.len();
        self.candidates.clear();
        self.candidates.resize(count * count * WORDS, 0);
        for (index, (variable, words)) in local
            .variables
            .iter()
            .zip(self.candidates.chunks_mut(WORDS))
            .enumerate()
        {
            for (position, &value) in row.iter().enumerate() {
                let fits = variable
                    .allowed
                    .as_ref()
                    .is_none_or(|allowed| allowed.contains(value))
                    && variable
                        .orders
                        .iter()
                        .all(|order| order.holds(value, bindings.values[0]))
                    && (index > 0 || within.contains(&value));
                words[position / 64] |= u64::from(fits) << (position % 64);
            }
        }
        let matrices: Vec<&[[u64; WORDS]]> = self.bits.as_chunks().0.chunks(row.len()).collect();
        search(
            &local.variables,
            0,
            &matrices,
            self.candidates.as_chunks_mut().0,
            bindings,
        )
    }

    fn build(&mut self, local: &Neighbourhood, bindings: &mut Bindings, row: &[u32], words: usize) {
        let Self {
            marks,
            positions,
            hits,
            bits,
            ..
        } = self;
        let marks = marks.get_or_insert_with(|| Marks::new(local.size));
        marks.replace(|members| members.extend_from_slice(row));
        positions.resize(local.size as usize, 0);
        row.iter()
            .zip(0..)
            .for_each(|(&value, position)| positions[value as usize] = position);
        bits.clear();
        bits.resize(local.links.len() * row.len() * words, 0);
        for (link, matrix) in local.links.iter().zip(bits.chunks_mut(row.len() * words)) {
            for (index, line) in matrix.chunks_mut(words).enumerate() {
                match link {
                    Link::Order(order) => {
                        let sides = [0..index, index..index + 1, index + 1..row.len()]
                            .into_iter()
                            .zip(0..);
                        sides
                            .filter(|(_, side)| order.holds(*side, 1))
                            .for_each(|(range, _)| set_range(line, range));
                    }
                    Link::Rows(trie, sign) => {
                        trie.tiers[0].prefetch_row(row, index);
                        let linked = trie.tiers[0].row(row[index]);
                        hits.clear();
                        if linked.len() > LOPSIDED * row.len() {
                            hits.extend_from_slice(row);
                            keep_listed(hits, linked, Sign::Member);
                        } else {
                            bindings.simd.keep_members(linked, marks, hits);
                        }
                        bindings.steps += linked.len().min(LOPSIDED * row.len());
                        // Hits ascend, so a word is finished before the next is begun.
                        let (mut word, mut previous) = (0, 0);
                        for position in hits.iter().map(|&hit| usize::from(positions[hit as usize]))
                        {
                            word = if position / 64 == previous { word } else { 0 }
                                | 1 << (position % 64);
                            previous = position / 64;
                            line[previous] = word;
                        }
                        if *sign == Sign::Absent {
                            line.iter_mut().for_each(|word| *word = !*word);
                        }
                    }
                }
            }
        }
    }
}

fn set_range(words: &mut [u64], range: Range<usize>) {
    let below = |end: usize, base: usize| !u64::MAX.unbounded_shl(end.saturating_sub(base) as u32);
    words
        .iter_mut()
        .zip((0..).step_by(64))
        .for_each(|(word, base)| *word |= below(range.end, base) & !below(range.start, base));
}

#[inline(always)]
fn and<const WORDS: usize>(a: [u64; WORDS], b: &[u64; WORDS]) -> [u64; WORDS] {
    std::array::from_fn(|word| a[word] & b[word])
}

#[inline(always)]
fn for_each_position<const WORDS: usize>(words: &[u64; WORDS], mut visit: impl FnMut(usize)) {
    for (index, &word) in words.iter().enumerate() {
        for bit in ones(word) {
            visit(index * 64 + bit as usize);
        }
    }
}

/// Binds the variables from `bound` on, of which there are at least three. The first sets
/// of `candidates` are the present ones.
fn search<const WORDS: usize>(
    variables: &[Variable],
    bound: usize,
    matrices: &[&[[u64; WORDS]]],
    candidates: &mut [[u64; WORDS]],
    bindings: &mut Bindings,
) -> u64 {
    let (present, next) = candidates.split_at_mut(variables.len());
    let (mut total, simd, last) = (0u64, bindings.simd, variables.len() - 1);
    simd.run(
        #[inline(always)]
        || {
            for_each_position(
                &present[bound],
                #[inline(always)]
                |position| {
                    next[bound + 1..=last].copy_from_slice(&present[bound + 1..]);
                    for &(later, link) in &variables[bound].constrains {
                        next[later] = and(next[later], &matrices[link][position]);
                    }
                    if bound + 2 < last {
                        total = total.saturating_add(if bindings.is_cancelled() {
                            0
                        } else {
                            search(variables, bound + 1, matrices, next, bindings)
                        });
                        return;
                    }
                    let (links, mut sums, mut steps) =
                        (&variables[last - 1].constrains[..], [0; WORDS], 0);
                    for_each_position(
                        &next[last - 1],
                        #[inline(always)]
                        |position| {
                            let common = match *links {
                                [(_, link)] => and(next[last], &matrices[link][position]),
                                _ => links.iter().fold(next[last], |common, &(_, link)| {
                                    and(common, &matrices[link][position])
                                }),
                            };
                            sums = std::array::from_fn(|word| {
                                sums[word] + u64::from(common[word].count_ones())
                            });
                            steps += 1;
                        },
                    );
                    bindings.steps += steps;
                    total = total.saturating_add(sums.iter().sum());
                },
            );
        },
    );
    total
}
