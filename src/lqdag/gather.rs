//! Reading a relation for a word tree. Full cells are never decoded, and above the floor, nothing is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::descent::{DIGIT_BITS, Descent};
use super::silhouette::Silhouette;
use super::words::{Content, Entries};
use crate::formula::Semantics;
use crate::quadtree::{FullCells, MAX_ROWS, Node, Quadtree, RangeSet, Region, Subtree};
use crate::relation::{CHUNK_ROWS, Rows};
use crate::runtime::{Context, Halt, Outcome};
use crate::simd::Simd;

/// What a qdag is made from.
#[derive(Clone, Debug)]
pub enum QdagSource {
    /// A tree whose coordinates are the codes. Its points outside the region do not matter.
    Tree(Arc<Quadtree>, Region, Semantics),
    Rows(Rows, Semantics),
    /// Only for a walk that ends above the points.
    Silhouette(Silhouette),
    /// A relation of one column.
    Values(RangeSet),
}

impl QdagSource {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tree(ours, region, _), Self::Tree(theirs, other_region, _)) => {
                Arc::ptr_eq(ours, theirs)
                    && region == other_region
                    && self.is_weighted() == other.is_weighted()
            }
            (Self::Rows(ours, _), Self::Rows(theirs, _)) => {
                ours.is_same(theirs) && self.is_weighted() == other.is_weighted()
            }
            (Self::Values(ours), Self::Values(theirs)) => ours == theirs,
            _ => false,
        }
    }

    /// Whether a tuple may count more than once.
    pub fn is_weighted(&self) -> bool {
        match self {
            Self::Tree(tree, _, semantics) => !semantics.is_set() && tree.has_duplicates(),
            Self::Rows(rows, semantics) => {
                !semantics.is_set() && (rows.is_weighted() || !rows.ordered)
            }
            Self::Values(_) | Self::Silhouette(_) => false,
        }
    }

    /// Its entries, for a tree with so many layers a level.
    pub(super) fn entries(
        &self,
        context: &Context,
        descent: &Descent,
        layers: usize,
    ) -> Outcome<Entries> {
        match self {
            Self::Tree(tree, region, _) => {
                let content = || match self.is_weighted() {
                    true => Content::WeightedPoints(Vec::new()),
                    false if layers == 1 && descent.floor == 0 => Content::Tiles(Vec::new()),
                    false => Content::Points,
                };
                of_tree(context, descent, tree, region, content)
            }
            Self::Rows(rows, _) if rows.len() > MAX_ROWS => Err(Halt::TooManyRows),
            Self::Rows(rows, _) => Ok(Entries {
                columns: (0..rows.arity).map(|column| rows.column(column)).collect(),
                levels: vec![0; rows.len()],
                content: if self.is_weighted() {
                    Content::WeightedPoints(rows.weights())
                } else {
                    Content::Points
                },
            }),
            Self::Silhouette(silhouette) => Ok(silhouette.entries(descent)),
            Self::Values(set) => Ok(of_values(descent, set)),
        }
    }
}

/// Each range as few aligned cells.
fn of_values(descent: &Descent, set: &RangeSet) -> Entries {
    let (mut entries, side) = (Entries::new(1, Content::Points), |level: usize| {
        1u64 << (DIGIT_BITS * level)
    });
    for range in set.ranges() {
        let (mut start, end) = (
            u64::from(range.start),
            side(descent.height).min(range.end.into()),
        );
        while start < end {
            let fits = |&level: &usize| start % side(level) == 0 && start + side(level) <= end;
            let level = (descent.floor..descent.height).rev().find(fits);
            entries.push(&[start as u32], level.unwrap_or(0));
            let side = side(level.unwrap_or(descent.floor));
            start = (start / side + 1) * side;
        }
    }
    entries
}

fn of_tree(
    context: &Context,
    descent: &Descent,
    tree: &Quadtree,
    region: &Region,
    content: impl Fn() -> Content + Sync,
) -> Outcome<Entries> {
    let arity = tree.grid().arity();
    let mut all = Entries::new(arity, content());
    if descent.floor > 0 {
        tree.descend_from_root(region, &mut |node, depth, origin, _| {
            let (open, is_full) = (
                tree.grid().open_bits(depth),
                matches!(node, Node::Full { .. }),
            );
            if is_full && all.push_full(descent, origin, open) {
                return false;
            }
            let is_small = open
                .iter()
                .all(|&bits| usize::from(bits) <= DIGIT_BITS * descent.floor);
            let goes_on = matches!(node, Node::Branch(_)) && !is_small;
            if !goes_on {
                all.cover(&mut origin.to_vec(), open, descent.floor, 0);
            }
            goes_on
        });
        return Ok(all);
    }
    let is_weighted = matches!(all.content, Content::WeightedPoints(_));
    let full_cells = if is_weighted {
        FullCells::Split
    } else {
        FullCells::Whole
    };
    let batches = tree.batches(region, CHUNK_ROWS, full_cells);
    let parts = context.map(
        context.threads_for(batches.len() * CHUNK_ROWS),
        batches.iter(),
        |batch| {
            let entries = decode(context, descent, tree, region, batch, content());
            Ok((context.lease(2 * entries.bytes())?, entries))
        },
    )?;
    // With room for the tiles of a few full cells.
    let len = parts
        .iter()
        .map(|(_, part)| part.levels.len())
        .sum::<usize>()
        * 5
        / 4;
    all.columns
        .iter_mut()
        .for_each(|column| column.reserve(len));
    if let Content::Tiles(words) | Content::WeightedPoints(words) = &mut all.content {
        words.reserve(len);
    }
    parts
        .into_iter()
        .for_each(|(_lease, part)| all.append(part));
    all.tile_few_full_cells();
    Ok(all)
}

fn decode(
    context: &Context,
    descent: &Descent,
    tree: &Quadtree,
    region: &Region,
    batch: &[Subtree],
    content: Content,
) -> Entries {
    let dims: Vec<usize> = (0..tree.grid().arity()).collect();
    let mut columns: Vec<Vec<u32>> = dims
        .iter()
        .map(|_| Vec::with_capacity(CHUNK_ROWS + 16))
        .collect();
    let mut entries = Entries::new(dims.len(), content);
    for subtree in batch {
        tree.descend_from(subtree, region, &mut |node, depth, origin, _| {
            if matches!(node, Node::Full { .. })
                && !matches!(entries.content, Content::WeightedPoints(_))
                && entries.push_full(descent, origin, tree.grid().open_bits(depth))
            {
                return false;
            }
            let Some(leaf) = tree.leaf(node, depth) else {
                return true;
            };
            context.simd.decode_leaf(&leaf, origin, &dims, &mut columns);
            if let Content::WeightedPoints(weights) = &mut entries.content {
                let points: Vec<u32> = (leaf.first..).take(leaf.len).collect();
                weights.extend(tree.multiplicities(&points));
            }
            false
        });
    }
    context
        .counters
        .tuples_packed
        .fetch_add(columns[0].len() as u64, Relaxed);
    let content = match entries.content {
        Content::Tiles(_) => Content::Tiles(context.simd.run(
            #[inline(always)]
            || into_tiles(context.simd, &mut columns),
        )),
        _ => Content::Points,
    };
    entries.append(Entries {
        levels: vec![0; columns[0].len()],
        columns,
        content,
    });
    entries
}

/// Keeps one of each run of points in one tile, and returns the tiles. There are one or two columns.
#[inline(always)]
fn into_tiles(simd: Simd, columns: &mut [Vec<u32>]) -> Vec<u64> {
    let (xs, ys) = (&columns[0][..], &columns[columns.len() - 1][..]);
    let Some(last) = xs.len().checked_sub(1) else {
        return Vec::new();
    };
    let (mut words, mut lasts) = (vec![0u64; xs.len()], Vec::new());
    let steps = xs.iter().zip(&xs[1..]).zip(ys.iter().zip(&ys[1..]));
    for (word, ((x, next_x), (y, next_y))) in words.iter_mut().zip(steps) {
        *word = u64::from((x ^ next_x) | (y ^ next_y));
    }
    words[last] = u64::MAX;
    simd.find_within(&words, [1 << DIGIT_BITS, u64::MAX], 0, &mut lasts);
    // The points of a tile are distinct bits, so it is a difference of two running sums.
    let (row_mask, mut sum, mut before) = (if columns.len() == 2 { 7 } else { 0 }, 0u64, 0);
    for (word, (x, y)) in words.iter_mut().zip(xs.iter().zip(ys)) {
        *word = 1 << ((x & row_mask) << 3 | y & 7);
    }
    for word in &mut words {
        sum = sum.wrapping_add(*word);
        *word = sum;
    }
    for column in columns {
        *column = lasts.iter().map(|&point| column[point as usize]).collect();
    }
    let sums = lasts.iter().map(|&point| words[point as usize]);
    sums.map(|sum| sum.wrapping_sub(std::mem::replace(&mut before, sum)))
        .collect()
}

impl Entries {
    pub(super) fn push(&mut self, origin: &[u32], level: usize) {
        self.columns
            .iter_mut()
            .zip(origin)
            .for_each(|(column, &own)| column.push(own));
        self.levels.push(level as u8);
        if let Content::Tiles(tiles) = &mut self.content {
            tiles.push(0);
        }
    }

    fn append(&mut self, other: Self) {
        self.columns
            .iter_mut()
            .zip(other.columns)
            .for_each(|(column, more)| column.extend(more));
        self.levels.extend(other.levels);
        if let (Content::Tiles(ours), Content::Tiles(theirs))
        | (Content::WeightedPoints(ours), Content::WeightedPoints(theirs)) =
            (&mut self.content, other.content)
        {
            ours.extend(theirs);
        }
    }

    /// Turns full cells into tiles if those are few. A tree without full cells is quicker to walk.
    fn tile_few_full_cells(&mut self) {
        let (arity, len) = (self.columns.len(), self.levels.len());
        let full: Vec<usize> = (0..len).filter(|&entry| self.levels[entry] > 0).collect();
        let tiles = |&entry: &usize| 8f64.powi((i32::from(self.levels[entry]) - 1) * arity as i32);
        if !matches!(self.content, Content::Tiles(_))
            || full.iter().map(tiles).sum::<f64>() > len as f64 / 4.0
        {
            return;
        }
        for entry in full {
            let bits = DIGIT_BITS as u8 * std::mem::take(&mut self.levels[entry]);
            let mut origin: Vec<u32> = self.columns.iter().map(|column| column[entry]).collect();
            self.cover(&mut origin, &vec![bits; arity], 1, 0);
        }
        if let Content::Tiles(tiles) = &mut self.content {
            tiles[len..].fill(if arity == 2 { u64::MAX } else { 0xFF });
        }
    }

    /// Adds a full box whose sides have `open` bits, unless it is too thin to be worth that.
    fn push_full(&mut self, descent: &Descent, origin: &[u32], open: &[u8]) -> bool {
        let thinnest = usize::from(open.iter().copied().min().unwrap_or(0));
        let level = (thinnest / DIGIT_BITS).min(descent.height - 1);
        // A lone tile is no more work as a word.
        let least = descent
            .floor
            .max(1 + usize::from(matches!(self.content, Content::Tiles(_))));
        if level >= least {
            self.cover(&mut origin.to_vec(), open, level, level);
        }
        level >= least
    }

    /// Adds an entry of `level` for each cell of side `8^side_level` that a box touches.
    fn cover(&mut self, origin: &mut [u32], open: &[u8], side_level: usize, level: usize) {
        let Some((&bits, earlier)) = open.split_last() else {
            return self.push(origin, level);
        };
        let start = origin[earlier.len()];
        for offset in (0..1u64 << bits).step_by(1 << (DIGIT_BITS * side_level)) {
            origin[earlier.len()] = start + offset as u32;
            self.cover(origin, earlier, side_level, level);
        }
        origin[earlier.len()] = start;
    }
}
