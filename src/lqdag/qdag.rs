//! Qdags: a quadtree lifted to all the variables of a query, without a copy.

use std::ops::Range;
use std::sync::Arc;

use crate::formula::Semantics;
use crate::quadtree::{Node, Overlap, Quadtree};
use crate::simd::Simd;

/// How many variables are split together. Their 64 children fit one word.
pub const GROUP: usize = 6;

/// For each variable of a group, the children that lie in its upper half.
pub const UPPER_HALF: [u64; GROUP] = [
    0xAAAA_AAAA_AAAA_AAAA,
    0xCCCC_CCCC_CCCC_CCCC,
    0xF0F0_F0F0_F0F0_F0F0,
    0xFF00_FF00_FF00_FF00,
    0xFFFF_0000_FFFF_0000,
    0xFFFF_FFFF_0000_0000,
];

/// The paper's pair (Q, M). A child of a cell is numbered by one bit for each axis.
pub struct Qdag {
    pub tree: Arc<Quadtree>,
    /// The axis of each dimension.
    pub axes: Vec<usize>,
    /// One bit for each of `axes`.
    pub axis_bits: u64,
    /// Whether its multiplicities matter.
    pub counted: bool,
    /// M, inverted: by group and child of the tree, the children of the cell that map to it.
    pub lifted: Vec<[u64; 64]>,
}

impl Qdag {
    /// EXTEND: lifts `tree`, whose dimensions lie along `axes`, to a grid of `dimensions`.
    pub fn extend(
        tree: Arc<Quadtree>,
        axes: Vec<usize>,
        dimensions: usize,
        semantics: Semantics,
    ) -> Self {
        let lift = |group: usize, child: usize| {
            let own = axes
                .iter()
                .filter(|&axis| axis / GROUP == group)
                .map(|axis| axis % GROUP);
            own.fold(u64::MAX, |mask, at| {
                mask & if child >> at & 1 == 1 {
                    UPPER_HALF[at]
                } else {
                    !UPPER_HALF[at]
                }
            })
        };
        Self {
            lifted: (0..dimensions.div_ceil(GROUP))
                .map(|group| std::array::from_fn(|child| lift(group, child)))
                .collect(),
            axis_bits: axes.iter().fold(0, |bits, axis| bits | 1 << axis),
            counted: !semantics.is_set() && tree.has_duplicates(),
            tree,
            axes,
        }
    }
}

/// What a qdag holds in one cell.
#[derive(Clone, Copy)]
pub enum Content {
    Empty,
    Full,
    Node(Node, u32),
    /// A run of the cursor's decoded points.
    Points(u32, u32),
}

/// One level of a cursor's path.
#[derive(Clone)]
struct Visit {
    content: Content,
    /// The non-empty children with their numbers, once they have been listed.
    children: Vec<(u64, Content)>,
    /// How many decoded points there are while this cell is being visited.
    decoded: usize,
}

/// A qdag's contents along the walk's path. Level `l` is a cell of side `2^l`.
pub struct Cursor {
    path: Vec<Visit>,
    /// The points of the leaves on the path, relative to their leaves' origins.
    pub columns: Vec<Vec<u32>>,
    numbers: Vec<u32>,
    dims: Vec<usize>,
    origin: Vec<u32>,
}

impl Cursor {
    /// A tree lower than the grid sits in its first cell: heights align virtually.
    pub fn at_root(qdag: &Qdag, height: usize) -> Self {
        let arity = qdag.axes.len();
        let mut path = vec![
            Visit {
                content: Content::Empty,
                children: Vec::new(),
                decoded: 0
            };
            height + 2
        ];
        path[height].content = qdag
            .tree
            .root()
            .map_or(Content::Empty, |root| content_of(qdag, root, 0, height));
        Self {
            path,
            columns: vec![Vec::new(); arity],
            numbers: Vec::new(),
            dims: (0..arity).collect(),
            origin: vec![0; arity],
        }
    }

    #[inline]
    pub fn content(&self, level: usize) -> Content {
        self.path[level].content
    }

    /// VALUE: 0, ½ or 1.
    #[inline]
    pub fn value(content: Content, level: usize) -> Overlap {
        match content {
            Content::Empty => Overlap::Outside,
            Content::Full => Overlap::Inside,
            _ if level == 0 => Overlap::Inside,
            _ => Overlap::Partial,
        }
    }

    /// CHILD-AT: moves from the cell at `level` to its child numbered `child`.
    #[inline]
    pub fn child_at(&mut self, qdag: &Qdag, level: usize, child: u64) {
        let [below, visit] = &mut self.path[level - 1..=level] else {
            return;
        };
        let own = child & qdag.axis_bits;
        below.content = match visit.content {
            Content::Full => Content::Full,
            _ => visit
                .children
                .iter()
                .find(|(number, _)| *number == own)
                .map_or(Content::Empty, |(_, content)| *content),
        };
        below.children.clear();
        below.decoded = visit.decoded;
    }

    /// The non-empty children of the cell at `level`.
    #[inline]
    pub fn children(&mut self, qdag: &Qdag, simd: Simd, level: usize) -> &[(u64, Content)] {
        if self.path[level].children.is_empty() {
            match self.path[level].content {
                Content::Empty | Content::Full => {}
                Content::Points(start, end) => self.split_points(qdag, level, 0, start..end),
                Content::Node(node, depth) => {
                    self.forget_points(level);
                    self.split_node(qdag, simd, level, 0, node, depth as usize);
                    self.path[level].decoded = self.numbers.len();
                }
            }
        }
        &self.path[level].children
    }

    /// The positions in `columns` of all points of the cell at `level`, which is not full.
    /// Only their low `level` bits mean anything.
    #[inline]
    pub fn points(&mut self, qdag: &Qdag, simd: Simd, level: usize) -> Range<usize> {
        match self.path[level].content {
            Content::Empty | Content::Full => 0..0,
            Content::Points(start, end) => start as usize..end as usize,
            Content::Node(node, depth) => {
                self.forget_points(level);
                self.decode(qdag, simd, node, depth as usize);
                self.path[level].decoded..self.numbers.len()
            }
        }
    }

    /// The multiplicity of the point that the walk has reached.
    pub fn weight(&self, qdag: &Qdag) -> u64 {
        let point = match self.path[0].content {
            Content::Empty => return 0,
            Content::Points(start, _) if qdag.counted => self.numbers[start as usize],
            Content::Node(Node::Full { first }, _) if qdag.counted => first,
            _ => return 1,
        };
        qdag.tree.rows_of(point).end - qdag.tree.rows_of(point).start
    }

    /// Drops the points decoded for cells that the walk has left.
    fn forget_points(&mut self, level: usize) {
        let kept = self.path[level].decoded;
        self.numbers.truncate(kept);
        self.columns
            .iter_mut()
            .for_each(|column| column.truncate(kept));
    }

    fn decode(&mut self, qdag: &Qdag, simd: Simd, node: Node, depth: usize) {
        if let Some(leaf) = qdag.tree.leaf(node, depth) {
            simd.decode_leaf(&leaf, &self.origin, &self.dims, &mut self.columns);
            return self
                .numbers
                .extend(leaf.first..leaf.first + leaf.len as u32);
        }
        let step = qdag.tree.grid().steps()[depth];
        for half in qdag.tree.halves(node, depth) {
            half.inspect(|&half| self.decode(qdag, simd, half, depth + 1));
            self.origin[step.dim] ^= 1 << step.bit;
        }
    }

    /// Follows the binary splits that make up one quadtree level.
    fn split_node(
        &mut self,
        qdag: &Qdag,
        simd: Simd,
        level: usize,
        number: u64,
        node: Node,
        depth: usize,
    ) {
        let Some(step) = qdag
            .tree
            .grid()
            .steps()
            .get(depth)
            .filter(|step| step.bit as usize + 1 == level)
        else {
            return self.path[level]
                .children
                .push((number, content_of(qdag, node, depth, level - 1)));
        };
        if matches!(node, Node::Leaf { .. }) {
            let start = self.numbers.len() as u32;
            self.decode(qdag, simd, node, depth);
            return self.split_points(qdag, level, number, start..self.numbers.len() as u32);
        }
        for (side, half) in qdag.tree.halves(node, depth).into_iter().enumerate() {
            half.inspect(|&half| {
                self.split_node(
                    qdag,
                    simd,
                    level,
                    number | (side as u64) << qdag.axes[step.dim],
                    half,
                    depth + 1,
                )
            });
        }
    }

    /// Points are in Morton order, so each child is a run of them.
    #[inline]
    fn split_points(&mut self, qdag: &Qdag, level: usize, number: u64, points: Range<u32>) {
        let children = &mut self.path[level].children;
        for point in points {
            let coordinates = self.columns.iter().zip(&qdag.axes);
            let child = coordinates.fold(number, |child, (column, axis)| {
                child | u64::from(column[point as usize] >> (level - 1) & 1) << axis
            });
            match children.last_mut() {
                Some((last, Content::Points(_, end))) if *last == child => *end += 1,
                _ => children.push((child, Content::Points(point, point + 1))),
            }
        }
    }
}

/// A full node fills the walk's cell only if none of its dimensions is narrower than the cell.
fn content_of(qdag: &Qdag, node: Node, depth: usize, level: usize) -> Content {
    let fills = || {
        qdag.tree
            .grid()
            .open_bits(depth)
            .iter()
            .all(|&bits| usize::from(bits) == level)
    };
    match node {
        Node::Full { .. } if !qdag.counted && fills() => Content::Full,
        _ => Content::Node(node, depth as u32),
    }
}
