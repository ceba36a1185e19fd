//! Finishing a cell of side eight with the tile kernel.
//!
//! The last three axes make up a cube. Any axes before them select among cubes.

use super::cube::Cube;
use super::lazy::{Functor, Lqdag, TILE_LEVEL};
use super::position::Position;
use super::qdag::Content;
use crate::quadtree::Overlap;

/// The most axes for which a tile is cheaper than three more levels of the walk.
pub const MAX_TILE_AXES: usize = 5;

/// One leaf of the formula within a tile.
#[derive(Clone, Copy)]
struct Cubes {
    /// Where its cubes start.
    first: usize,
    /// The bits of a selection that it depends on.
    selectors: usize,
}

/// A postfix program, so that evaluation needs no calls and stays in vector registers.
#[derive(Clone, Copy)]
enum Instruction {
    Push(Cube),
    And(Cubes),
    PopAnd,
    PopOr,
}

/// Scratch space for the tile kernel.
#[derive(Default)]
pub struct Tile {
    cubes: Vec<Cube>,
    program: Vec<Instruction>,
    stack: Vec<Cube>,
}

/// Where an axis's three bits lie in a point's number: the cube's nine bits come last.
fn shift(axis: usize, axes: usize) -> usize {
    let outer = axes.saturating_sub(3);
    if axis < outer {
        9 + 3 * axis
    } else {
        6 - 3 * (axis - outer)
    }
}

impl Tile {
    /// Gives `emit` each cube of the formula in the tile at `position`, with its origin.
    /// Returns how many there are.
    #[inline]
    pub fn evaluate(
        &mut self,
        lqdag: &Lqdag,
        position: &mut Position,
        mut emit: impl FnMut(&[u32], &Cube),
    ) -> u64 {
        let axes = lqdag.vars.len();
        self.cubes.clear();
        self.program.clear();
        self.compile(lqdag, position, &lqdag.root);
        let outer = axes.saturating_sub(3);
        let mut origin: [u32; MAX_TILE_AXES] =
            std::array::from_fn(|axis| position.side(axis, TILE_LEVEL)[0]);
        // With fewer than three axes, the cube's other coordinates stay zero.
        let whole = Cube::ORIGIN.extend([true, axes > 1, axes > 2]);
        position.simd.run(
            #[inline(always)]
            || {
                for selection in 0..1 << (3 * outer) {
                    let mut top = whole;
                    for instruction in &self.program {
                        top = match *instruction {
                            Instruction::And(operand) => {
                                top.and(self.cubes[operand.first + (selection & operand.selectors)])
                            }
                            Instruction::Push(start) => {
                                self.stack.push(top);
                                start
                            }
                            Instruction::PopAnd => top.and(self.stack.pop().unwrap_or(top)),
                            Instruction::PopOr => top.or(self.stack.pop().unwrap_or(top)),
                        };
                    }
                    (0..outer).for_each(|axis| {
                        origin[axis] = origin[axis] & !7 | (selection >> (3 * axis) & 7) as u32
                    });
                    emit(&origin, &top);
                }
            },
        );
        1 << (3 * outer)
    }

    /// Appends instructions that intersect the top of the stack with `functor`.
    fn compile(&mut self, lqdag: &Lqdag, position: &mut Position, functor: &Functor) {
        let axes = lqdag.vars.len();
        let side = |axis: usize| position.side(axis, TILE_LEVEL);
        match functor {
            Functor::And(parts) => parts
                .iter()
                .for_each(|part| self.compile(lqdag, position, part)),
            Functor::Or(parts, _) => {
                self.program.push(Instruction::Push(Cube::EMPTY));
                for part in parts {
                    self.program.push(Instruction::Push(Cube::FULL));
                    self.compile(lqdag, position, part);
                    self.program.push(Instruction::PopOr);
                }
                self.program.push(Instruction::PopAnd);
            }
            Functor::Qtree(index) | Functor::Not(index) => {
                let (qdag, cursor) = (&lqdag.qdags[*index], &mut position.cursors[*index]);
                // A full qdag is the complement of no points.
                let negated = matches!(functor, Functor::Not(_))
                    != matches!(cursor.content(TILE_LEVEL), Content::Full);
                let points = cursor.points(qdag, position.simd, TILE_LEVEL).map(|point| {
                    let coordinates = cursor.columns.iter().zip(&qdag.axes);
                    coordinates.fold(0, |number, (column, &axis)| {
                        number | (column[point] as usize & 7) << shift(axis, axes)
                    })
                });
                self.operand(&qdag.axes, axes, points, negated);
            }
            Functor::In(axis, set)
                if set.overlap(side(*axis)[0], side(*axis)[1]) != Overlap::Inside =>
            {
                let inside = (0..8).filter(|&low| set.contains(side(*axis)[0] | low as u32));
                self.operand(
                    &[*axis],
                    axes,
                    inside.map(|low| low << shift(*axis, axes)),
                    false,
                );
            }
            Functor::Compare(a, comparison, b)
                if comparison.overlap(side(*a), side(*b)) != Overlap::Inside =>
            {
                let pairs = (0..64).map(|pair| (pair / 8, pair % 8));
                let holding = pairs.filter(|&(x, y)| {
                    comparison.holds(side(*a)[0] | x as u32, side(*b)[0] | y as u32)
                });
                self.operand(
                    &[*a, *b],
                    axes,
                    holding.map(|(x, y)| x << shift(*a, axes) | y << shift(*b, axes)),
                    false,
                );
            }
            Functor::In(..) | Functor::Compare(..) => {}
        }
    }

    /// Adds the relation that holds `points` on the `own` axes, extended along the others.
    #[inline]
    fn operand(
        &mut self,
        own: &[usize],
        axes: usize,
        points: impl Iterator<Item = usize>,
        negated: bool,
    ) {
        let used = own
            .iter()
            .fold(0, |used, &axis| used | 7 << shift(axis, axes));
        let operand = Cubes {
            first: self.cubes.len(),
            selectors: used >> 9,
        };
        self.cubes
            .resize(operand.first + operand.selectors + 1, Cube::EMPTY);
        let cubes = &mut self.cubes[operand.first..];
        points.for_each(|point| cubes[point >> 9].insert(point));
        for cube in cubes {
            let extended = cube.extend([6, 3, 0].map(|at| used >> at & 7 == 0));
            *cube = if negated { extended.not() } else { extended };
        }
        self.program.push(Instruction::And(operand));
    }
}
