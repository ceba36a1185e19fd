//! The cell that a walk is in, and VALUE of its children.

use super::lazy::{Functor, Lqdag, MAX_AXES};
use super::qdag::{Content, Cursor, GROUP, UPPER_HALF};
use crate::formula::Semantics;
use crate::quadtree::Overlap;
use crate::simd::Simd;

/// The values of a cell's children. One that is `possible` and not `full` is the paper's
/// unknown value: it may yet turn out empty.
#[derive(Clone, Copy, Default)]
pub struct ChildValues {
    pub possible: u64,
    pub full: u64,
}

impl ChildValues {
    pub const EMPTY: Self = Self {
        possible: 0,
        full: 0,
    };
    const FULL: Self = Self {
        possible: u64::MAX,
        full: u64::MAX,
    };

    /// Gives the `children` a value.
    #[inline]
    fn with(self, children: u64, value: Overlap) -> Self {
        let mask = |holds: bool| if holds { children } else { 0 };
        Self {
            possible: self.possible | mask(value != Overlap::Outside),
            full: self.full | mask(value == Overlap::Inside),
        }
    }
}

/// One step of the path: a group of axes being split at a level.
#[derive(Clone, Copy)]
pub struct Split {
    pub level: usize,
    pub group: usize,
    /// The children that are still to be visited.
    pub values: ChildValues,
    /// The halves chosen by the earlier groups of this level.
    pub chosen: u64,
}

/// The cell that a walk is in.
pub struct Position {
    pub cursors: Vec<Cursor>,
    /// By axis: the lowest coordinate. Bits below the current split are stale.
    pub origin: [u32; MAX_AXES],
    pub simd: Simd,
}

impl Position {
    /// The coordinates of an axis when all but `open_bits` are fixed.
    #[inline]
    pub fn side(&self, axis: usize, open_bits: usize) -> [u32; 2] {
        let open = ((1u64 << open_bits) - 1) as u32;
        [self.origin[axis] & !open, self.origin[axis] | open]
    }

    /// The intervals that `axis` has in the children of `step`, each with those children.
    #[inline]
    fn halves(&self, axis: usize, step: &Split) -> [(u64, [u32; 2]); 2] {
        let [low, high] = self.side(axis, step.level - usize::from(axis / GROUP < step.group));
        if axis / GROUP != step.group {
            return [(u64::MAX, [low, high]), (0, [low, high])];
        }
        let (upper, half) = (UPPER_HALF[axis % GROUP], 1 << (step.level - 1));
        [(!upper, [low, high - half]), (upper, [low + half, high])]
    }

    /// VALUE of every child of `step`, for each functor of the paper.
    pub fn values(&mut self, lqdag: &Lqdag, functor: &Functor, step: &Split) -> ChildValues {
        match functor {
            Functor::Qtree(index) => self.qdag_values(lqdag, *index, step),
            Functor::Not(index) => {
                let inner = self.qdag_values(lqdag, *index, step);
                ChildValues {
                    possible: !inner.full,
                    full: !inner.possible,
                }
            }
            Functor::And(parts) => {
                let mut all = ChildValues::FULL;
                for part in parts {
                    let next = if let Functor::Qtree(index) = part {
                        self.qdag_values(lqdag, *index, step)
                    } else {
                        self.values(lqdag, part, step)
                    };
                    all = ChildValues {
                        possible: all.possible & next.possible,
                        full: all.full & next.full,
                    };
                    if all.possible == 0 {
                        break;
                    }
                }
                all
            }
            Functor::Or(parts, _) => parts.iter().fold(ChildValues::EMPTY, |any, part| {
                let next = self.values(lqdag, part, step);
                ChildValues {
                    possible: any.possible | next.possible,
                    full: any.full | next.full,
                }
            }),
            Functor::In(axis, set) => {
                let halves = self.halves(*axis, step).into_iter();
                halves.fold(ChildValues::EMPTY, |values, (children, [low, high])| {
                    values.with(children, set.overlap(low, high))
                })
            }
            Functor::Compare(a, comparison, b) => {
                let pairs = self
                    .halves(*a, step)
                    .into_iter()
                    .flat_map(|left| self.halves(*b, step).map(|right| (left, right)));
                pairs.fold(ChildValues::EMPTY, |values, (left, right)| {
                    values.with(left.0 & right.0, comparison.overlap(left.1, right.1))
                })
            }
        }
    }

    #[inline(always)]
    fn qdag_values(&mut self, lqdag: &Lqdag, index: usize, step: &Split) -> ChildValues {
        let (qdag, cursor) = (&lqdag.qdags[index], &mut self.cursors[index]);
        if matches!(cursor.content(step.level), Content::Full) {
            return ChildValues::FULL;
        }
        let (shift, lifted) = (step.group * GROUP, &qdag.lifted[step.group]);
        let (decided, undecided) = (
            qdag.axis_bits & ((1 << shift) - 1),
            qdag.axis_bits >> shift >> GROUP != 0,
        );
        let children = cursor.children(qdag, self.simd, step.level).iter();
        children
            .filter(|(number, _)| (number ^ step.chosen) & decided == 0)
            .fold(ChildValues::EMPTY, |values, &(number, content)| {
                let value = if undecided {
                    Overlap::Partial
                } else {
                    Cursor::value(content, step.level - 1)
                };
                values.with(lifted[(number >> shift) as usize % 64], value)
            })
    }

    /// The weight of the point that the walk has reached.
    pub fn weight(&self, lqdag: &Lqdag, functor: &Functor) -> u64 {
        let of = |part| self.weight(lqdag, part);
        match functor {
            Functor::Qtree(index) => self.cursors[*index].weight(&lqdag.qdags[*index]),
            Functor::Not(index) => {
                u64::from(matches!(self.cursors[*index].content(0), Content::Empty))
            }
            Functor::And(parts) => parts.iter().map(of).fold(1, u64::saturating_mul),
            Functor::Or(parts, Semantics::Bag) => parts.iter().map(of).fold(0, u64::saturating_add),
            Functor::Or(parts, Semantics::Set) => parts.iter().any(|part| of(part) > 0).into(),
            Functor::Compare(a, comparison, b) => {
                comparison.holds(self.origin[*a], self.origin[*b]).into()
            }
            Functor::In(axis, set) => set.contains(self.origin[*axis]).into(),
        }
    }
}
