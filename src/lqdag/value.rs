//! VALUE of an lqdag, for all children of a batch of cells.

use std::ops::Range;

use super::cells::Cells;
use super::descent::Step;
use super::functor::Functor;
use super::qdag::{Qdag, Value};
use super::{compare, face};
use crate::quadtree::Comparison;
use crate::simd::{Cube, Faces, Simd};

#[derive(Clone, Copy, Debug)]
pub enum Literal {
    Qtree(usize),
    Not(usize),
    /// The first axis is the lower.
    Compare(usize, Comparison, usize),
    Unknown,
}

/// A formula as it is evaluated: the AND of some literals and of some ORs.
#[derive(Clone, Debug, Default)]
pub struct Conjunction {
    pub literals: Vec<Literal>,
    ors: Vec<Vec<Conjunction>>,
}

/// Evaluates formulas, with buffers that it keeps.
pub struct Evaluator {
    simd: Simd,
    faces: Faces,
    words: Vec<u64>,
    spare: Vec<Vec<Cube>>,
}

impl Evaluator {
    pub fn new(simd: Simd) -> Self {
        Self {
            simd,
            faces: Faces::default(),
            words: Vec::new(),
            spare: Vec::new(),
        }
    }

    /// AND: for each of `cells`, the cube of the children that have `value` in every operand.
    pub fn and(
        &mut self,
        formula: &Conjunction,
        qdags: &[Qdag],
        (step, cells): (&Step, &Cells),
        value: Value,
        cubes: &mut Vec<Cube>,
    ) {
        let Self {
            simd, faces, words, ..
        } = self;
        face::open(faces, step, cells.len);
        for &literal in &formula.literals {
            let placement = match literal {
                Literal::Qtree(index) => {
                    qdags[index].value(step, &cells.nodes[index], value, words)
                }
                Literal::Not(index) => {
                    let placement =
                        qdags[index].value(step, &cells.nodes[index], value.under_not(), words);
                    words.iter_mut().for_each(|word| *word = !*word);
                    placement
                }
                Literal::Compare(a, comparison, b) => {
                    compare::value((a, comparison, b), step, cells, value, words)
                }
                Literal::Unknown if value == Value::Possible => continue,
                Literal::Unknown => {
                    faces[0].fill(0);
                    continue;
                }
            };
            placement.meet(*simd, words, faces);
        }
        cubes.resize(cells.len, Cube::EMPTY);
        simd.meet_faces(faces, cubes);
        for operands in &formula.ors {
            let any = self.or(operands, qdags, (step, cells), value);
            self.simd
                .combine_cubes(cubes, &any, |ours, theirs| ours & theirs);
            self.spare.push(any);
        }
    }

    /// OR: likewise, in some operand.
    fn or(
        &mut self,
        operands: &[Conjunction],
        qdags: &[Qdag],
        at: (&Step, &Cells),
        value: Value,
    ) -> Vec<Cube> {
        let [mut any, mut one] = [(); 2].map(|()| self.spare.pop().unwrap_or_default());
        any.clear();
        any.resize(at.1.len, Cube::EMPTY);
        for operand in operands {
            self.and(operand, qdags, at, value, &mut one);
            self.simd
                .combine_cubes(&mut any, &one, |ours, theirs| ours | theirs);
        }
        self.spare.push(one);
        any
    }
}

impl Conjunction {
    pub fn of(functor: &Functor) -> Self {
        let mut conjunction = Self::default();
        conjunction.add(functor);
        conjunction
    }

    fn add(&mut self, functor: &Functor) {
        match *functor {
            Functor::Qtree(index) => self.literals.push(Literal::Qtree(index)),
            Functor::Not(index) => self.literals.push(Literal::Not(index)),
            Functor::Compare(a, comparison, b) if a < b => {
                self.literals.push(Literal::Compare(a, comparison, b))
            }
            Functor::Compare(a, comparison, b) => {
                self.literals
                    .push(Literal::Compare(b, comparison.swapped(), a))
            }
            Functor::Unknown => self.literals.push(Literal::Unknown),
            Functor::Or(ref parts, _) if parts.len() != 1 => {
                self.ors.push(parts.iter().map(Self::of).collect())
            }
            Functor::And(ref parts) | Functor::Or(ref parts, _) => {
                parts.iter().for_each(|part| self.add(part))
            }
        }
    }

    /// Without the literals that a step in `group` cannot change. They were possible in the parent.
    pub fn changing_in(&self, qdags: &[Qdag], group: usize, axes: &Range<usize>) -> Self {
        let changes = |literal: &Literal| match *literal {
            Literal::Qtree(index) | Literal::Not(index) => qdags[index].has_part_in(group),
            Literal::Compare(_, _, later) => axes.contains(&later),
            Literal::Unknown => false,
        };
        Self {
            literals: self.literals.iter().copied().filter(changes).collect(),
            ors: self.ors.clone(),
        }
    }

    /// Whether any cell larger than a point can have the value 1.
    pub fn can_be_full(&self, qdags: &[Qdag]) -> bool {
        let can_be_full = |literal: &Literal| match *literal {
            Literal::Qtree(index) => qdags[index].tree.has_full_cells,
            Literal::Not(_) | Literal::Compare(..) => true,
            Literal::Unknown => false,
        };
        self.literals.iter().all(can_be_full)
            && self
                .ors
                .iter()
                .all(|or| or.iter().any(|operand| operand.can_be_full(qdags)))
    }
}
