//! The paper's walk: AND for a join, and super-completion for any formula.
//!
//! Each level of the grid is split a group of axes at a time, so no step has more than
//! 64 children. The value of all of them is found at once, as two masks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::lazy::{Lqdag, MAX_AXES, TILE_LEVEL};
use super::position::{ChildValues, Position, Split};
use super::qdag::{Cursor, GROUP};
use super::tile::{MAX_TILE_AXES, Tile};
use crate::formula::Var;
use crate::runtime::Context;
use crate::search::{Collector, Progress};

/// The cells between pauses: about a millisecond.
const CELLS_PER_SLICE: u64 = 1 << 13;
/// Cells become tasks once this many axis splits lie above them.
const TASK_SPLITS: usize = 14;

/// Where results go.
enum Target<'a> {
    Count(&'a mut u64),
    List(&'a [usize], &'a mut Collector),
}

/// One worker's position in an [`Lqdag`].
pub struct Walk {
    lqdag: Arc<Lqdag>,
    position: Position,
    path: Vec<Split>,
    tile: Tile,
    started: bool,
    /// Every worker walks the top of the grid; only one of them counts those cells.
    is_leader: bool,
    /// The number of the next task on this worker's way, and of the one that it has claimed.
    task: u64,
    claimed: u64,
}

impl Walk {
    pub fn new(context: &Context, lqdag: Arc<Lqdag>) -> Self {
        let cursors = lqdag
            .qdags
            .iter()
            .map(|qdag| Cursor::at_root(qdag, lqdag.height))
            .collect();
        Self {
            position: Position {
                cursors,
                origin: [0; MAX_AXES],
                simd: context.simd,
            },
            path: Vec::new(),
            tile: Tile::default(),
            started: lqdag.scale == 0,
            is_leader: !lqdag.has_leader.swap(true, Relaxed),
            task: 0,
            claimed: lqdag.next_task.fetch_add(1, Relaxed),
            lqdag,
        }
    }

    /// Appends the next points, on the variables `output`, to `out`.
    pub fn list(&mut self, context: &Context, output: &[Var], out: &mut Collector) -> Progress {
        let axes: Vec<usize> = output
            .iter()
            .map(|var| self.lqdag.vars.partition_point(|own| own < var))
            .collect();
        self.super_completion(context, Target::List(&axes, out))
    }

    /// Adds the weights of the next points to `total`.
    pub fn count(&mut self, context: &Context, total: &mut u64) -> Progress {
        let mut count = 0;
        let progress = self.super_completion(context, Target::Count(&mut count));
        *total = total.saturating_add(count.saturating_mul(self.lqdag.scale));
        progress
    }

    /// Visits, for one time slice, the cells whose value is not known to be 0.
    fn super_completion(&mut self, context: &Context, mut target: Target) -> Progress {
        let Self {
            lqdag,
            position,
            path,
            tile,
            ..
        } = self;
        let (lqdag, axes) = (&**lqdag, lqdag.vars.len());
        let groups = axes.div_ceil(GROUP);
        let width = |group: usize| (axes - group * GROUP).min(GROUP);
        let tiled = !lqdag.weighted && axes <= MAX_TILE_AXES;
        let task_depth = TASK_SPLITS
            .div_ceil(axes.min(GROUP))
            .min((lqdag.height - TILE_LEVEL) * groups);
        let (mut visited, mut pruned, mut cubes, mut work) = (0, 0, 0, 0);

        let mut entering =
            (!std::mem::replace(&mut self.started, true)).then_some((lqdag.height, 0, 0));
        let progress = loop {
            if let Some((level, group, chosen)) = entering.take() {
                let mut step = Split {
                    level,
                    group,
                    chosen,
                    values: ChildValues::EMPTY,
                };
                step.values = position.values(lqdag, &lqdag.root, &step);
                step.values.possible &= u64::MAX >> (64 - (1 << width(group)));
                if self.is_leader || path.len() >= task_depth {
                    visited += 1;
                    pruned += (1 << width(group)) - u64::from(step.values.possible.count_ones());
                }
                path.push(step);
            }
            work += 1;
            if work + cubes > CELLS_PER_SLICE
                || matches!(&target, Target::List(_, out) if out.is_full())
            {
                break Progress::Paused;
            }
            let depth = path.len();
            let Some(step) = path.last_mut() else {
                break Progress::Done;
            };
            if step.values.possible == 0 {
                path.pop();
                continue;
            }
            let child = step.values.possible.trailing_zeros();
            step.values.possible &= step.values.possible - 1;
            if depth == task_depth {
                self.task += 1;
                if self.task > self.claimed + 1 {
                    self.claimed = lqdag.next_task.fetch_add(1, Relaxed);
                }
                if self.task != self.claimed + 1 {
                    continue;
                }
            }

            let Split { level, group, .. } = *step;
            let chosen = step.chosen | u64::from(child) << (group * GROUP);
            if let Target::Count(count) = &mut target
                && !lqdag.weighted
                && step.values.full >> child & 1 == 1
            {
                let open_bits = (level - 1) * axes + axes.saturating_sub((group + 1) * GROUP);
                let volume = 1u64.checked_shl(open_bits as u32).unwrap_or(u64::MAX);
                **count = count.saturating_add(if self.is_leader || depth >= task_depth {
                    volume
                } else {
                    0
                });
                continue;
            }
            for (at, origin) in position.origin[group * GROUP..][..width(group)]
                .iter_mut()
                .enumerate()
            {
                *origin = *origin & !(1 << (level - 1)) | (child >> at & 1) << (level - 1);
            }
            if group + 1 < groups {
                entering = Some((level, group + 1, chosen));
                continue;
            }
            position
                .cursors
                .iter_mut()
                .zip(&lqdag.qdags)
                .for_each(|(cursor, qdag)| cursor.child_at(qdag, level, chosen));
            if tiled && level - 1 == TILE_LEVEL {
                cubes += tile.evaluate(
                    lqdag,
                    position,
                    #[inline(always)]
                    |origin, cube| match &mut target {
                        Target::Count(count) => **count = count.saturating_add(cube.len()),
                        Target::List(output, out) => {
                            let inner = axes.saturating_sub(3);
                            for point in cube.points() {
                                let value = |axis: usize| {
                                    origin[axis] | axis.checked_sub(inner).map_or(0, |at| point[at])
                                };
                                out.push(output.iter().map(|&axis| value(axis)), lqdag.scale);
                            }
                        }
                    },
                );
            } else if level > 1 {
                entering = Some((level - 1, 0, 0));
            } else {
                let weight = if lqdag.weighted {
                    position.weight(lqdag, &lqdag.root)
                } else {
                    1
                };
                match &mut target {
                    Target::Count(count) => **count = count.saturating_add(weight),
                    Target::List(output, out) => out.push(
                        output.iter().map(|&axis| position.origin[axis]),
                        weight.saturating_mul(lqdag.scale),
                    ),
                }
            }
        };
        context.counters.cells_visited.fetch_add(visited, Relaxed);
        context.counters.cells_pruned.fetch_add(pruned, Relaxed);
        context.counters.tile_cubes.fetch_add(cubes, Relaxed);
        progress
    }
}
