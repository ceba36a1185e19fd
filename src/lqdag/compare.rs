//! VALUE of a comparison between two axes, which needs no tree.

use super::cells::Cells;
use super::descent::{DIGIT_BITS, Step, digit};
use super::face::Placement;
use super::qdag::Value;
use crate::quadtree::Comparison;

/// For each cell, a word of the children that have `value`. The first axis is the lower.
pub fn value(
    (a, comparison, b): (usize, Comparison, usize),
    step: &Step,
    cells: &Cells,
    value: Value,
    words: &mut Vec<u64>,
) -> Placement {
    /// The pairs of digits of which the first is less, the same and greater.
    const PAIRS: [u64; 3] = [
        0x0080_C0E0_F0F8_FCFE,
        0x8040_2010_0804_0201,
        0x7F3F_1F0F_0703_0100,
    ];
    let all = |holds: bool| u64::from(holds).wrapping_neg();
    let [less, equal, greater] = [(0, 1), (0, 0), (1, 0)].map(|(a, b)| all(comparison.holds(a, b)));
    // Where the digits so far are the same, any outcome may follow.
    let open = if value == Value::Possible {
        u64::MAX
    } else {
        0
    };
    let same = if step.level == 0 { equal } else { open };
    let pairs = PAIRS[0] & less | PAIRS[1] & same | PAIRS[2] & greater;

    let (level, origins) = (step.level, cells.origins[a].iter().zip(&cells.origins[b]));
    let decide =
        |a: u32, b: u32, otherwise: u64| match u64::from(a ^ b) >> (DIGIT_BITS * (level + 1)) {
            0 => otherwise,
            _ if a < b => less,
            _ => greater,
        };
    let row = |a: u32| pairs >> (8 * digit(a, level));
    words.clear();
    if b >= step.axes.end {
        words.extend(origins.map(|(&a, &b)| decide(a, b, open)));
        Placement::Constant
    } else if b < step.axes.start {
        words.extend(origins.map(|(&a, &b)| decide(a, b, all(row(a) >> digit(b, level) & 1 == 1))));
        Placement::Constant
    } else if a < step.axes.start {
        words.extend(origins.map(|(&a, &b)| decide(a, b, row(a))));
        Placement::of(step, &[b])
    } else {
        words.extend(origins.map(|(&a, &b)| decide(a, b, pairs)));
        Placement::of(step, &[a, b])
    }
}
