//! A quadtree with three levels in each node, whose children are the bits of an 8x8 word.
//! It is made for one cell of one query.

use super::descent::{DIGIT_BITS, Descent, digit};
use crate::runtime::{Context, Lease, Outcome};

/// Every layer starts with these two nodes, which are their own children.
pub const EMPTY: u32 = 0;
pub const FULL: u32 = 1;
pub const ROOT: u32 = 2;

/// The nodes that one step of the walk reads.
#[derive(Debug, Default)]
pub struct Layer {
    /// By node: the children that have a node in the next layer. In the last, they are points.
    pub some: Vec<u64>,
    /// By node: the children that hold every point of their cell. Empty if the tree has none.
    pub full: Vec<u64>,
    /// By node: the number of the first of `some`. The others follow it.
    pub first: Vec<u32>,
}

#[derive(Debug)]
pub struct WordTree {
    /// For each level from the highest, one for each group of axes that the relation has part in.
    pub layers: Vec<Layer>,
    /// By the number of a point, if they are not all one.
    pub weights: Option<Vec<u64>>,
    pub has_full_cells: bool,
    lease: Lease,
}

/// Points, tiles and full cells, in any order. Morton order is the quickest.
#[derive(Debug, Default)]
pub struct Entries {
    pub columns: Vec<Vec<u32>>,
    /// Above zero, the entry is a full cell of side `8^level` that no other entry lies in.
    pub levels: Vec<u8>,
    pub content: Content,
}

#[derive(Debug, Default)]
pub enum Content {
    #[default]
    Points,
    WeightedPoints(Vec<u64>),
    /// The points of each entry's cell of side eight. The relation must have one layer a level.
    Tiles(Vec<u64>),
}

impl Entries {
    pub fn new(arity: usize, content: Content) -> Self {
        Self {
            columns: vec![Vec::new(); arity],
            levels: Vec::new(),
            content,
        }
    }

    pub fn bytes(&self) -> usize {
        self.levels.len() * (4 * self.columns.len() + 9)
    }

    /// One entry for each run of entries in one cell of side `8^level`, and the run of each entry.
    #[inline(always)]
    fn runs(&self, level: usize) -> (Self, Vec<u32>) {
        let mut runs = vec![0u32; self.levels.len()];
        for column in self.columns.iter().filter(|column| !column.is_empty()) {
            for (differs, (a, b)) in runs[1..].iter_mut().zip(column.iter().zip(&column[1..])) {
                *differs |= (a ^ b) >> (DIGIT_BITS * level);
            }
        }
        let (mut lasts, mut run) = (vec![0; runs.len()], 0);
        for (entry, own) in runs.iter_mut().enumerate() {
            run += u32::from(*own != 0);
            (*own, lasts[run as usize]) = (run, entry as u32);
        }
        lasts.truncate(run as usize + 1);
        let pick = |column: &Vec<u32>| lasts.iter().map(|&last| column[last as usize]).collect();
        let levels = lasts.iter().map(|&last| self.levels[last as usize]);
        let parents = Self {
            columns: self.columns.iter().map(pick).collect(),
            levels: levels
                .map(|own| if usize::from(own) >= level { own } else { 0 })
                .collect(),
            content: Content::Points,
        };
        (parents, runs)
    }
}

impl WordTree {
    /// `parts` has, for each layer of a level, its one or two columns.
    pub fn pack(
        context: &Context,
        descent: &Descent,
        parts: &[Vec<usize>],
        entries: &Entries,
    ) -> Outcome<Self> {
        let _lease = context.lease(entries.bytes())?;
        let tree = Self {
            layers: Vec::new(),
            weights: None,
            has_full_cells: entries.levels.iter().fold(0, |all, level| all | level) > 0,
            lease: context.lease(0)?,
        };
        let mut packer = Packer {
            context,
            height: descent.height,
            parts,
            tree,
            nodes: ROOT as usize + 1,
            bytes: 0,
        };
        match &entries.content {
            Content::Points => _ = packer.place(entries, descent.floor)?,
            Content::WeightedPoints(weights) => {
                let points = packer.place(entries, 0)?;
                packer.reserve(8)?;
                let mut sums = vec![0u64; packer.nodes];
                for (point, &weight) in points.into_iter().zip(weights) {
                    sums[point as usize] = sums[point as usize].saturating_add(weight);
                }
                packer.tree.weights = Some(sums).filter(|sums| sums.iter().any(|&sum| sum > 1));
            }
            Content::Tiles(tiles) => {
                let nodes = packer.place(entries, 1)?;
                let mut layer = packer.new_layer()?;
                nodes
                    .into_iter()
                    .zip(tiles)
                    .for_each(|(node, tile)| layer.some[node as usize] |= tile);
                packer.close(layer);
            }
        }
        Ok(packer.tree)
    }
}

/// Adds layers from the top down, and tracks the node that each entry is in.
struct Packer<'a> {
    context: &'a Context,
    height: usize,
    parts: &'a [Vec<usize>],
    tree: WordTree,
    /// The number of nodes of the next layer.
    nodes: usize,
    bytes: usize,
}

impl Packer<'_> {
    /// Adds the layers of `level` and of those above it. Returns each entry's node in the next.
    fn place(&mut self, entries: &Entries, level: usize) -> Outcome<Vec<u32>> {
        let (simd, len) = (self.context.simd, entries.levels.len());
        let mut nodes = if level + 1 >= self.height {
            vec![ROOT; len]
        } else {
            let (parents, mut runs) = simd.run(
                #[inline(always)]
                || entries.runs(level + 1),
            );
            let _lease = self.context.lease(parents.bytes())?;
            let nodes = self.place(&parents, level + 1)?;
            runs.iter_mut().for_each(|run| *run = nodes[*run as usize]);
            runs
        };
        let parts = if level < self.height { self.parts } else { &[] };
        for (position, part) in parts.iter().enumerate() {
            self.context.check_cancelled()?;
            let (mut layer, mut bits) = (self.new_layer()?, vec![0u8; len]);
            let ends_full_cells =
                self.tree.has_full_cells && level > 0 && position + 1 == self.parts.len();
            simd.run(
                #[inline(always)]
                || {
                    for &column in part {
                        let digits = entries.columns[column]
                            .iter()
                            .map(|&own| digit(own, level) as u8);
                        bits.iter_mut()
                            .zip(digits)
                            .for_each(|(bit, digit)| *bit = *bit << 3 | digit);
                    }
                    for ((node, &bit), &own) in nodes.iter_mut().zip(&bits).zip(&entries.levels) {
                        if ends_full_cells && usize::from(own) == level {
                            layer.full[std::mem::replace(node, FULL) as usize] |= 1 << bit;
                        } else {
                            layer.some[*node as usize] |= 1 << bit;
                        }
                    }
                },
            );
            let layer = self.close(layer);
            simd.run(
                #[inline(always)]
                || {
                    nodes.iter_mut().zip(&bits).for_each(|(node, &bit)| {
                        *node = present_child(&layer.some, &layer.first, *node, bit.into())
                    })
                },
            );
        }
        Ok(nodes)
    }

    fn reserve(&mut self, bytes_for_each_node: usize) -> Outcome<()> {
        self.bytes += self.nodes * bytes_for_each_node;
        self.tree.lease.resize(self.bytes)
    }

    fn new_layer(&mut self) -> Outcome<Layer> {
        let has_full_cells = self.tree.has_full_cells;
        self.reserve(if has_full_cells { 20 } else { 12 })?;
        Ok(Layer {
            some: vec![0; self.nodes],
            full: vec![0; if has_full_cells { self.nodes } else { 0 }],
            first: vec![0; self.nodes],
        })
    }

    /// Numbers the children of a layer whose words are complete.
    fn close(&mut self, mut layer: Layer) -> &Layer {
        layer.some[FULL as usize] = 0;
        layer
            .full
            .get_mut(FULL as usize)
            .into_iter()
            .for_each(|full| *full = u64::MAX);
        self.nodes = self.context.simd.run(
            #[inline(always)]
            || {
                let nodes = layer.first.iter_mut().zip(&layer.some);
                nodes.fold(ROOT as usize, |next, (first, some)| {
                    *first = next as u32;
                    next + some.count_ones() as usize
                })
            },
        );
        layer.first[..ROOT as usize].copy_from_slice(&[EMPTY, FULL]);
        self.tree.layers.push(layer);
        &self.tree.layers[self.tree.layers.len() - 1]
    }
}

/// The child at `bit`, which is known to be among a layer's `some`, or to be that of `EMPTY` or `FULL`.
#[inline(always)]
pub fn present_child(some: &[u64], first: &[u32], node: u32, bit: u32) -> u32 {
    first[node as usize] + (some[node as usize] & ((1 << bit) - 1)).count_ones()
}

impl Layer {
    #[inline(always)]
    pub fn child(&self, node: u32, bit: u32) -> u32 {
        let has = |words: &[u64]| {
            words
                .get(node as usize)
                .is_some_and(|word| word >> bit & 1 == 1)
        };
        let otherwise = if has(&self.full) { FULL } else { EMPTY };
        std::hint::select_unpredictable(
            has(&self.some),
            present_child(&self.some, &self.first, node, bit),
            otherwise,
        )
    }
}
