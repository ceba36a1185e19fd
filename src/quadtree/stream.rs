//! Writing a tree from a stream of points in Morton order, with little memory.
//!
//! The stream is cut into *pieces*: whole cells that are shaped in memory. A tree is stored level
//! by level, so each piece's levels wait in scratch storage until all are there.

use std::io::{self, Write};
use std::ops::Range;

use sucds::Serializable;
use sucds::bit_vectors::BitVector;

use super::build::{remove_repeats, shape};
use super::leaf::{self, Layout, MAX_LEAF_POINTS, PADDING_BYTES};
use super::scratch::{BitWriter, PackedWriter, Scratch};
use super::{Grid, push_bits};

pub struct TreeWriter<'a, S> {
    grid: &'a Grid,
    /// The distinct points that are in no piece yet, and the rows of each.
    pending: Vec<Vec<u32>>,
    weights: Vec<u32>,
    pieces: Vec<Piece>,
    levels: S,
    /// For each leaf in Morton order, its depth and its rows, as two 32-bit numbers.
    leaves: S,
    rows_by_depth: Vec<u32>,
    has_repeats: bool,
}

struct Piece {
    depth: usize,
    /// Any of its points.
    point: Vec<u32>,
    /// Where each of its levels is kept, from its own down.
    levels: Vec<Range<u64>>,
}

/// The nodes of a piece at one depth. Numbers take 32 bits each.
#[derive(Default)]
struct Level {
    branches: BitVector,
    children: BitVector,
    data: BitVector,
    lens: BitVector,
    /// Empty if no point of the piece repeats.
    weights: BitVector,
}

/// A part of a level of the whole tree.
enum Stretch {
    /// A node above the pieces, with its two bits of `children`.
    Branch(u64),
    Kept(Range<u64>),
}

impl Level {
    fn parts(&mut self) -> [&mut BitVector; 5] {
        [
            &mut self.branches,
            &mut self.children,
            &mut self.data,
            &mut self.lens,
            &mut self.weights,
        ]
    }
}

fn numbers(bits: &BitVector) -> &[u32] {
    &bytemuck::cast_slice(bits.words())[..bits.len() / 32]
}

impl<'a, S: Scratch> TreeWriter<'a, S> {
    pub fn new(grid: &'a Grid, like: &S) -> Self {
        Self {
            grid,
            pending: vec![Vec::new(); grid.arity()],
            weights: Vec::new(),
            pieces: Vec::new(),
            levels: like.fresh(),
            leaves: like.fresh(),
            rows_by_depth: vec![0; grid.steps().len() + 1],
            has_repeats: false,
        }
    }

    /// Adds `len` points, none of them before an earlier one.
    pub fn push(&mut self, mut columns: Vec<Vec<u32>>, len: usize) -> io::Result<()> {
        let mut weights = match remove_repeats(&mut columns, len) {
            Some(runs) => runs.windows(2).map(|run| run[1] - run[0]).collect(),
            None => vec![1; len],
        };
        let continues = || {
            self.pending
                .iter()
                .zip(&columns)
                .all(|(ours, theirs)| ours.last() == theirs.first())
        };
        if len > 0
            && continues()
            && let Some(earlier) = self.weights.pop()
        {
            weights[0] += earlier;
            self.pending.iter_mut().for_each(|column| _ = column.pop());
        }
        self.pending
            .iter_mut()
            .zip(columns)
            .for_each(|(column, more)| column.extend(more));
        self.weights.extend(weights);
        let done = self.cut(
            0,
            0..self.weights.len(),
            self.last_point().as_deref(),
            Some(self.weights.len()),
        )?;
        self.pending
            .iter_mut()
            .chain([&mut self.weights])
            .for_each(|column| _ = column.drain(..done));
        Ok(())
    }

    fn last_point(&self) -> Option<Vec<u32>> {
        self.pieces.last().map(|piece| piece.point.clone())
    }

    /// Makes pieces of the pending `points` of a cell, and returns where those end. The cell must be
    /// split if it holds an `earlier` piece. It may get more points if they end at `open_end`.
    fn cut(
        &mut self,
        depth: usize,
        points: Range<usize>,
        earlier: Option<&[u32]>,
        open_end: Option<usize>,
    ) -> io::Result<usize> {
        let is_open = open_end == Some(points.end);
        if points.is_empty() || (earlier.is_none() && is_open && points.len() <= MAX_LEAF_POINTS) {
            return Ok(points.start);
        } else if earlier.is_none() && !is_open {
            return self.add_piece(depth, points.clone()).map(|()| points.end);
        }
        let step = self.grid.steps()[depth];
        let side = |coordinate: u32| coordinate >> step.bit & 1;
        let middle = points.start
            + self.pending[step.dim][points.clone()].partition_point(|&own| side(own) == 0);
        let earlier_on = |own: u32| earlier.filter(|point| side(point[step.dim]) == own);
        let done = self.cut(depth + 1, points.start..middle, earlier_on(0), open_end)?;
        if middle == points.end {
            Ok(done)
        } else {
            self.cut(depth + 1, middle..points.end, earlier_on(1), open_end)
        }
    }

    fn add_piece(&mut self, depth: usize, points: Range<usize>) -> io::Result<()> {
        let has_repeats = self.weights[points.clone()]
            .iter()
            .any(|&weight| weight > 1);
        let mut levels: Vec<Level> = Vec::new();
        for node in shape(self.grid, &self.pending, depth, points.clone(), &mut []) {
            let (own_depth, own) = (
                usize::from(node.depth),
                node.start as usize..node.end as usize,
            );
            levels.resize_with(levels.len().max(own_depth - depth + 1), Level::default);
            let level = &mut levels[own_depth - depth];
            level.branches.push_bit(node.halves != 0);
            if node.halves != 0 {
                push_bits(&mut level.children, node.halves.into(), 2);
                continue;
            }
            leaf::encode(
                self.grid,
                own_depth,
                &self.pending,
                own.clone(),
                &mut level.data,
            );
            push_bits(&mut level.lens, own.len() as u64, 32);
            let weights = &self.weights[own];
            weights
                .iter()
                .filter(|_| has_repeats)
                .for_each(|&weight| push_bits(&mut level.weights, weight.into(), 32));
            let rows: u32 = weights.iter().sum();
            self.rows_by_depth[own_depth] += rows;
            self.leaves
                .write_all(bytemuck::bytes_of(&[own_depth as u32, rows]))?;
        }
        let mut keep = |mut level: Level| {
            let start = self.levels.len();
            for part in level.parts() {
                part.serialize_into(&mut self.levels)
                    .map_err(io::Error::other)?;
            }
            Ok(start..self.levels.len())
        };
        let levels = levels
            .into_iter()
            .map(&mut keep)
            .collect::<io::Result<_>>()?;
        let point = self
            .pending
            .iter()
            .map(|column| column[points.start])
            .collect();
        self.pieces.push(Piece {
            depth,
            point,
            levels,
        });
        self.has_repeats |= has_repeats;
        Ok(())
    }

    /// Adds to each level, from left to right, what lies under the cell at `depth` that holds `pieces`.
    fn arrange(&self, depth: usize, pieces: &[Piece], levels: &mut [Vec<Stretch>]) {
        match pieces {
            [] => {}
            [piece] if piece.depth == depth => {
                levels[depth..]
                    .iter_mut()
                    .zip(&piece.levels)
                    .for_each(|(level, kept)| level.push(Stretch::Kept(kept.clone())));
            }
            _ => {
                let step = self.grid.steps()[depth];
                let (lower, upper) = pieces.split_at(
                    pieces.partition_point(|piece| piece.point[step.dim] >> step.bit & 1 == 0),
                );
                levels[depth].push(Stretch::Branch(
                    u64::from(!lower.is_empty()) | u64::from(!upper.is_empty()) << 1,
                ));
                [lower, upper]
                    .into_iter()
                    .for_each(|half| self.arrange(depth + 1, half, levels));
            }
        }
    }

    /// Writes what [`Quadtree::write`](super::Quadtree::write) does.
    pub fn finish(mut self, out: &mut dyn Write) -> io::Result<Written<S>> {
        self.cut(0, 0..self.weights.len(), self.last_point().as_deref(), None)?;
        let mut levels: Vec<Vec<Stretch>> = self.rows_by_depth.iter().map(|_| Vec::new()).collect();
        self.arrange(0, &self.pieces, &mut levels);

        let [mut children, mut branches, mut data] = [(); 3].map(|()| BitWriter::new(&self.levels));
        let [mut starts, mut offsets, mut rows] = [(); 3].map(|()| PackedWriter::new(&self.levels));
        let (mut points, mut full_points, mut offset, mut row) = (0, 0, 0, 0);
        for (depth, stretch) in levels
            .into_iter()
            .enumerate()
            .flat_map(|(depth, level)| level.into_iter().map(move |own| (depth, own)))
        {
            let mut level = Level::default();
            match stretch {
                Stretch::Branch(halves) => {
                    level.branches.push_bit(true);
                    push_bits(&mut level.children, halves, 2);
                }
                Stretch::Kept(range) => {
                    let mut bytes = &self.levels.read(range)?[..];
                    for part in level.parts() {
                        *part =
                            BitVector::deserialize_from(&mut bytes).map_err(io::Error::other)?;
                    }
                }
            }
            children.append(&level.children)?;
            branches.append(&level.branches)?;
            data.append(&level.data)?;
            let first = points;
            for len in numbers(&level.lens).iter().map(|&len| len as usize) {
                starts.push(points as u64)?;
                offsets.push(offset)?;
                offset += Layout::new(self.grid, depth, len).total_bits as u64;
                full_points += if self.grid.is_full(depth, len) {
                    len
                } else {
                    0
                };
                points += len;
            }
            let weights = numbers(&level.weights)
                .iter()
                .copied()
                .chain(std::iter::repeat(1));
            for weight in weights.take(if self.has_repeats { points - first } else { 0 }) {
                rows.push(row)?;
                row += u64::from(weight);
            }
        }
        starts.push(points as u64)?;
        rows.push(row)?;
        (0..PADDING_BYTES).try_for_each(|_| data.push(0, 8))?;

        self.grid
            .stored_widths()
            .try_for_each(|width| out.write_all(&width.to_le_bytes()))?;
        children.finish(out)?;
        branches.finish(out)?;
        starts.finish(out)?;
        offsets.finish(out)?;
        data.finish(out)?;
        out.write_all(&u64::from(self.has_repeats).to_le_bytes())?;
        if self.has_repeats {
            rows.finish(out)?;
        }
        let next = self
            .rows_by_depth
            .iter()
            .scan(0, |before, rows| {
                Some(std::mem::replace(before, *before + rows))
            })
            .collect();
        Ok(Written {
            points,
            full_points,
            leaves: self.leaves,
            read: 0,
            ahead: Vec::new(),
            next,
        })
    }
}

/// What is known of a tree that has been written.
pub struct Written<S> {
    pub points: usize,
    pub full_points: usize,
    leaves: S,
    /// The bytes of `leaves` that have been read, and what is left of those, last first.
    read: u64,
    ahead: Vec<[u32; 2]>,
    /// By depth: the number of its next row.
    next: Vec<u32>,
}

impl<S: Scratch> Written<S> {
    /// The numbers that the next `count` rows of the stream have in the tree.
    pub fn next_rows(&mut self, count: usize) -> io::Result<Vec<u32>> {
        let mut numbers = Vec::with_capacity(count);
        while numbers.len() < count {
            let Some([depth, rows]) = self.ahead.last_mut() else {
                let end = self.leaves.len().min(self.read + (1 << 14));
                let bytes = self
                    .leaves
                    .read(std::mem::replace(&mut self.read, end)..end)?;
                self.ahead.extend(
                    bytes
                        .chunks_exact(8)
                        .rev()
                        .map(bytemuck::pod_read_unaligned::<[u32; 2]>),
                );
                if self.ahead.is_empty() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                continue;
            };
            let (next, taken) = (
                &mut self.next[*depth as usize],
                (*rows).min((count - numbers.len()) as u32),
            );
            numbers.extend(*next..*next + taken);
            (*next, *rows) = (*next + taken, *rows - taken);
            self.ahead.pop_if(|[_, rows]| *rows == 0);
        }
        Ok(numbers)
    }
}
