//! The cells in which a tree may have points, seen along some of its dimensions and in other codes.

use std::sync::Arc;

use itertools::Itertools;

use super::descent::{DIGIT_BITS, Descent};
use super::words::{Content, Entries};
use crate::quadtree::{Node, Quadtree, Region};

/// From a column and its least and greatest coordinate to the least and greatest code, if there are any.
pub type CodeEnds = dyn Fn(usize, [u32; 2]) -> Option<[u32; 2]> + Send + Sync;

/// It covers a relation that cannot be walked as it is: one with further columns, deleted rows or a dictionary of its own.
#[derive(Clone)]
pub struct Silhouette {
    pub tree: Arc<Quadtree>,
    pub region: Region,
    /// The dimension of each column.
    pub dims: Vec<usize>,
    pub codes: Arc<CodeEnds>,
}

impl std::fmt::Debug for Silhouette {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "Silhouette{:?}", self.dims)
    }
}

impl Silhouette {
    /// A point in each cell of the walk's last level that it touches.
    pub(super) fn entries(&self, descent: &Descent) -> Entries {
        let cell_bits = DIGIT_BITS * descent.floor;
        let mut boxes = hashbrown::HashSet::new();
        let mut cells = Vec::new();
        self.tree
            .descend_from_root(&self.region, &mut |node, depth, origin, _| {
                let open = self.tree.grid().open_bits(depth);
                let is_small = self
                    .dims
                    .iter()
                    .all(|&dim| usize::from(open[dim]) <= cell_bits);
                if matches!(node, Node::Branch(_)) && !is_small {
                    return true;
                }
                let side = |(column, &dim): (usize, &usize)| {
                    let last = origin[dim] | ((1u64 << open[dim]) - 1) as u32;
                    Some((self.codes)(column, [origin[dim], last])?.map(|code| code >> cell_bits))
                };
                cells.clear();
                cells.extend(self.dims.iter().enumerate().map_while(side));
                if cells.len() == self.dims.len() {
                    boxes.get_or_insert_with(&cells[..], <[_]>::to_vec);
                }
                false
            });
        let within = |sides: Vec<[u32; 2]>| {
            sides
                .into_iter()
                .map(|[low, high]| low..=high)
                .multi_cartesian_product()
        };
        let mut entries = Entries::new(self.dims.len(), Content::Points);
        for cell in boxes.into_iter().flat_map(within) {
            entries.push(
                &cell
                    .iter()
                    .map(|block| block << cell_bits)
                    .collect::<Vec<_>>(),
                0,
            );
        }
        entries
    }
}
