//! Counting a labelled pattern whose variables must differ, on bitmaps of their candidates.
//!
//! In a fixed order, `<>` ties all variables of a label together, so every result is visited. Here
//! each binding narrows the candidates of the others, and a `<>` ties two only while they have
//! one in common. The pattern soon falls into pieces, whose counts multiply.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Problem;
use crate::formula::{Test, Var, VarSet};
use crate::quadtree::{Comparison, ones};
use crate::relation::{Rows, saturating_sum};
use crate::runtime::{Context, Outcome};
use crate::simd::BitSet;

/// A set of the pattern's variables, by their positions.
type Piece = u64;

/// The most memory that the relations may take as bit matrices.
const MOST_BYTES: usize = 32 << 20;

/// A variable. Those that `<>` connects number their candidates alike.
struct Vertex {
    /// Where its candidates are in a state.
    words: Range<usize>,
    /// Each variable that it shares a relation with, and that one's candidates for each of its own.
    links: Vec<(usize, Vec<u64>)>,
    /// By candidate. Empty if all are one.
    weights: Vec<u64>,
    linked: Piece,
    unequal: Piece,
}

struct Pattern<'a> {
    context: &'a Context,
    vertices: Vec<Vertex>,
    /// The words of a state.
    width: usize,
}

/// The count of `problem`, unless it is not a small one of unweighted pairs and `<>`.
pub fn count_by_candidates(context: &Context, problem: &Problem) -> Outcome<Option<u64>> {
    let vars: Vec<Var> = problem.vars().iter().collect();
    let pair = |test: &Test<Rows>| match *test {
        Test::Compare(a, Comparison::NotEqual, b) if a != b => Some(VarSet::of(&[a, b])),
        _ => None,
    };
    let set_of = |&var: &Var| problem.unary(var).map(|unary| &*unary.set);
    let unequal: Option<Vec<VarSet>> = problem.tests.iter().map(pair).collect();
    let sets: Option<Vec<&BitSet>> = vars.iter().map(set_of).collect();
    let are_pairs = problem
        .factors
        .iter()
        .all(|factor| factor.vars.len() == 2 && !factor.rows.is_weighted());
    let (Some(unequal), Some(sets), true) = (
        unequal,
        sets,
        are_pairs && vars.len() <= Piece::BITS as usize,
    ) else {
        return Ok(None);
    };
    let position = |var: Var| vars.partition_point(|&own| own < var);

    // By variable: the values that it numbers, ascending.
    let mut values = vec![Vec::new(); vars.len()];
    for class in problem.vars().components(&unequal) {
        let mut all: Vec<u32> = class
            .iter()
            .flat_map(|var| sets[position(var)].to_vec())
            .collect();
        all.sort_unstable();
        all.dedup();
        class
            .iter()
            .for_each(|var| values[position(var)].clone_from(&all));
    }
    let words = |at: usize| values[at].len().div_ceil(64);
    let sides = || {
        problem
            .factors
            .iter()
            .flat_map(|factor| [[0, 1], [1, 0]].map(|columns| (factor, columns)))
    };
    let bytes = sides().map(|(factor, columns)| {
        let [from, to] = columns.map(|column| position(factor.vars[column]));
        8 * values[from].len() * words(to)
    });
    let Some(Ok(_lease)) = Some(bytes.sum())
        .filter(|&bytes| bytes <= MOST_BYTES)
        .map(|bytes| context.lease(bytes))
    else {
        return Ok(None);
    };

    let number = |at: usize, value: u32| {
        sets[at]
            .contains(value)
            .then(|| values[at].partition_point(|&own| own < value))
    };
    let (mut state, mut vertices) = (Vec::new(), Vec::new());
    for (at, &var) in vars.iter().enumerate() {
        let own = state.len()..state.len() + words(at);
        state.resize(own.end, 0);
        for bit in sets[at]
            .to_vec()
            .into_iter()
            .filter_map(|value| number(at, value))
        {
            state[own.start + bit / 64] |= 1 << (bit % 64);
        }
        let others = VarSet::single(var).neighbours(&unequal);
        let unequal = others
            .iter()
            .fold(0, |piece, other| piece | 1 << position(other));
        let by_value = problem.unary(var).and_then(|unary| unary.weights.as_ref());
        let weight = |by_value: &Vec<u64>| {
            values[at]
                .iter()
                .map(|&value| by_value[value as usize])
                .collect()
        };
        vertices.push(Vertex {
            words: own,
            weights: by_value.map_or_else(Vec::new, weight),
            links: Vec::new(),
            linked: 0,
            unequal,
        });
    }
    for (factor, columns) in sides() {
        let [from, to] = columns.map(|column| position(factor.vars[column]));
        let mut matrix = vec![0u64; values[from].len() * words(to)];
        let pairs = factor.rows.chunks.iter().flat_map(|chunk| {
            chunk
                .column(columns[0])
                .iter()
                .zip(chunk.column(columns[1]))
        });
        for (row, bit) in pairs.filter_map(|(&a, &b)| Some((number(from, a)?, number(to, b)?))) {
            let word = &mut matrix[row * words(to) + bit / 64];
            if *word >> (bit % 64) & 1 == 1 && !factor.semantics.is_set() {
                return Ok(None);
            }
            *word |= 1 << (bit % 64);
        }
        vertices[from].links.push((to, matrix));
        vertices[from].linked |= 1 << to;
    }
    let count = Pattern {
        context,
        vertices,
        width: state.len(),
    }
    .count_all(&state)?;
    Ok(Some(count.saturating_mul(problem.scale)))
}

fn members(piece: Piece) -> impl Iterator<Item = usize> {
    ones(piece).map(|bit| bit as usize)
}

fn size_of(words: &[u64]) -> u64 {
    words.iter().map(|word| u64::from(word.count_ones())).sum()
}

impl Pattern<'_> {
    fn of<'s>(&self, state: &'s [u64], vertex: usize) -> &'s [u64] {
        &state[self.vertices[vertex].words.clone()]
    }

    fn candidates<'s>(
        &self,
        state: &'s [u64],
        vertex: usize,
    ) -> impl Iterator<Item = usize> + use<'s> {
        let words = self.of(state, vertex).iter().enumerate();
        words.flat_map(|(at, &word)| members(word).map(move |bit| 64 * at + bit))
    }

    /// Threads share the candidates of the first variable.
    fn count_all(&self, state: &[u64]) -> Outcome<u64> {
        let all = (0..self.vertices.len()).fold(0, |piece, vertex| piece | 1 << vertex);
        let first = self.next_vertex(state, all);
        let counts = self.context.map(
            self.context.threads,
            self.candidates(state, first),
            |value| {
                let (mut stack, mut steps) = (vec![0; self.width * self.vertices.len()], 0);
                let count = self.count_with(state, all, (first, value), &mut stack, &mut steps);
                self.context.counters.row_steps.fetch_add(steps, Relaxed);
                count
            },
        )?;
        Ok(saturating_sum(&counts))
    }

    /// The variable with the fewest candidates for the relations that binding it cuts.
    fn next_vertex(&self, state: &[u64], piece: Piece) -> usize {
        let price = |&vertex: &usize| {
            let cut = u64::from((self.vertices[vertex].linked & piece).count_ones());
            (size_of(self.of(state, vertex)).saturating_sub(1) << 16) / (1 + 16 * cut * cut)
        };
        members(piece).min_by_key(price).unwrap_or(0)
    }

    /// The count of `piece` with a variable bound. `stack` has room for the states of those left.
    fn count_with(
        &self,
        before: &[u64],
        piece: Piece,
        (vertex, value): (usize, usize),
        stack: &mut [u64],
        steps: &mut u64,
    ) -> Outcome<u64> {
        *steps += 1;
        self.context.check_cancelled()?;
        let (
            Vertex {
                links,
                weights,
                unequal,
                ..
            },
            mut left,
        ) = (&self.vertices[vertex], piece & !(1 << vertex));
        let (state, stack) = stack.split_at_mut(self.width);
        state.copy_from_slice(before);
        for other in members(unequal & left) {
            state[self.vertices[other].words.start + value / 64] &= !(1 << (value % 64));
        }
        for (other, matrix) in links.iter().filter(|(other, _)| left >> other & 1 == 1) {
            let (words, mut any) = (&mut state[self.vertices[*other].words.clone()], 0);
            let row = &matrix[value * words.len()..];
            for (word, allowed) in words.iter_mut().zip(row) {
                *word &= allowed;
                any |= *word;
            }
            if any == 0 {
                return Ok(0);
            }
        }
        let mut count = weights.get(value).copied().unwrap_or(1);
        while left != 0 && count != 0 {
            let part = self.piece_with(state, left.trailing_zeros() as usize, left);
            count = count.saturating_mul(self.count(state, part, stack, steps)?);
            left &= !part;
        }
        Ok(count)
    }

    /// The variables of `among` that relations or contested candidates tie to `start`.
    fn piece_with(&self, state: &[u64], start: usize, among: Piece) -> Piece {
        let (mut piece, mut pending): (Piece, Piece) = (1 << start, 1 << start);
        while pending != 0 {
            let vertex = pending.trailing_zeros() as usize;
            let (
                Vertex {
                    linked, unequal, ..
                },
                own,
            ) = (&self.vertices[vertex], self.of(state, vertex));
            let contests = |&other: &usize| {
                own.iter()
                    .zip(self.of(state, other))
                    .any(|(a, b)| a & b != 0)
            };
            let rivals = members(unequal & among & !piece & !linked).filter(contests);
            let new = rivals.fold(linked & among & !piece, |new, other| new | 1 << other);
            (piece, pending) = (piece | new, (pending & (pending - 1)) | new);
        }
        piece
    }

    fn count(
        &self,
        state: &[u64],
        piece: Piece,
        stack: &mut [u64],
        steps: &mut u64,
    ) -> Outcome<u64> {
        let (first, last) = (piece.trailing_zeros() as usize, piece.ilog2() as usize);
        let (a, b) = (self.of(state, first), self.of(state, last));
        let is_plain =
            self.vertices[first].weights.is_empty() && self.vertices[last].weights.is_empty();
        if first == last {
            let weights = self
                .candidates(state, first)
                .map(|value| self.vertices[first].weights[value]);
            return Ok(if is_plain {
                size_of(a)
            } else {
                weights.fold(0, u64::saturating_add)
            });
        } else if is_plain && piece.count_ones() == 2 && self.vertices[first].linked & piece == 0 {
            let equal: u64 = a
                .iter()
                .zip(b)
                .map(|(a, b)| u64::from((a & b).count_ones()))
                .sum();
            return Ok(size_of(a) * size_of(b) - equal);
        }
        let vertex = self.next_vertex(state, piece);
        self.candidates(state, vertex)
            .try_fold(0u64, |count, value| {
                Ok(count.saturating_add(self.count_with(
                    state,
                    piece,
                    (vertex, value),
                    stack,
                    steps,
                )?))
            })
    }
}
