//! Whether a cell is finished with tiles or by the row kernel.

use super::cost;
use crate::formula::{Block, Relation, VarSet, cyclic_core};

/// From this many points a tile, tiles beat rows at anything but a sum along a tree.
pub const DENSE: f64 = 16.0;
/// From this many, they may at counting a cycle.
const CLUSTERED: f64 = 3.0;

/// Whether tiles can take a block without more than a pass over its result: a cube holds all
/// its variables, and it counts or lists.
fn suits_tiles<S>(block: &Block<S>) -> bool {
    let vars = block.vars().len();
    (1..=3).contains(&vars) && (block.output.is_empty() || block.distinct_output().len() == vars)
}

/// Whether most points lie in full cells, which the walk never decodes. `input` gives the
/// tuples of some columns of an input, and those of them in full cells.
pub fn is_mostly_full<S>(block: &Block<S>, input: impl Fn(usize, &[usize]) -> [f64; 2]) -> bool {
    const FEWEST_FULL_POINTS: f64 = 4096.0;
    let (mut skipped, mut read) = (0.0, 0.0);
    for atom in block.all_blocks().into_iter().flat_map(Block::all_atoms) {
        let Relation::Input { index, columns } = &atom.relation else {
            continue;
        };
        let [tuples, full] = input(*index, columns);
        let full = if columns.len() > 1 { full } else { 0.0 };
        (skipped, read) = (skipped + full, read + tuples - full);
    }
    suits_tiles(block) && skipped >= FEWEST_FULL_POINTS.max(4.0 * read)
}

/// The points a tile from which it is worth packing tiles for a block, if there is such a number.
pub fn crowding_for_tiles<S>(block: &Block<S>) -> Option<f64> {
    if !suits_tiles(block) || block.cyclic_core().is_empty() {
        return None;
    }
    let joined: Vec<VarSet> = block
        .atoms
        .iter()
        .map(|atom| VarSet::of(&atom.vars))
        .collect();
    let counts_a_cycle = block.output.is_empty() && !cyclic_core(&joined).is_empty();
    Some(if counts_a_cycle { CLUSTERED } else { DENSE })
}

/// Whether visiting so many `cells` beats the row kernel, once the tiles are packed. That kernel
/// would probe at least the paths of two within each cell.
pub fn tiles_pay(tuples: f64, crowding: f64, cells: f64) -> bool {
    cells * cost::WALK_CELL <= tuples * cost::TUPLE_IN_ROWS + cells * crowding * crowding / 8.0
}

/// Whether tiling a box of `dense` tuples saves more than reading the others again for each
/// of the cells around it.
pub fn splitting_pays(tuples: f64, dense: f64) -> bool {
    dense.powf(1.5) / 3.0 > 2.0 * tuples * cost::TUPLE_IN_ROWS
}
