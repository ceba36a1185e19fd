//! The paper's walk: AND for a join, and super-completion for any formula.
//!
//! Each level of the grid is split a group of axes at a time, so no step has more than
//! 64 children. The value of all of them is found at once, as two masks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::engine::Partials;
use super::lazy::{Functor, Lqdag, TILE_LEVEL};
use super::qdag::{Content, Cursor, GROUP, UPPER_HALF};
use super::tile::{MAX_TILE_AXES, Tile};
use crate::kernel::{CHUNK_ROWS, Collector, Context, MAX_VARS, Outcome, Progress, Rows, Simd, Var};
use crate::quadtree::Overlap;

/// The cells between pauses: about a millisecond.
const CELLS_PER_SLICE: u64 = 1 << 13;
/// Cells become tasks once this many axis splits lie above them.
const TASK_SPLITS: usize = 14;

/// The values of a cell's children. One that is `possible` and not `full` is the paper's
/// unknown value: it may yet turn out empty.
#[derive(Clone, Copy, Default)]
struct Values {
    possible: u64,
    full: u64,
}

impl Values {
    const EMPTY: Self = Self { possible: 0, full: 0 };
    const FULL: Self = Self { possible: u64::MAX, full: u64::MAX };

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
struct Step {
    level: usize,
    group: usize,
    /// The children that are still to be visited.
    values: Values,
    /// The halves chosen by the earlier groups of this level.
    chosen: u64,
}

/// Where results go.
enum Target<'a> {
    Count(&'a mut u64),
    List(&'a [usize], &'a mut Collector),
}

/// One worker's position in an [`Lqdag`].
pub struct Walk {
    lqdag: Arc<Lqdag>,
    position: Position,
    path: Vec<Step>,
    tile: Tile,
    started: bool,
    /// Every worker walks the top of the grid; only one of them counts those cells.
    is_leader: bool,
    /// The number of the next task on this worker's way, and of the one that it has claimed.
    task: u64,
    claimed: u64,
}

/// The cell that a walk is in.
pub(super) struct Position {
    pub cursors: Vec<Cursor>,
    /// By axis: the lowest coordinate. Bits below the current split are stale.
    pub origin: [u32; MAX_VARS],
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
    fn halves(&self, axis: usize, step: &Step) -> [(u64, [u32; 2]); 2] {
        let [low, high] = self.side(axis, step.level - usize::from(axis / GROUP < step.group));
        if axis / GROUP != step.group {
            return [(u64::MAX, [low, high]), (0, [low, high])];
        }
        let (upper, half) = (UPPER_HALF[axis % GROUP], 1 << (step.level - 1));
        [(!upper, [low, high - half]), (upper, [low + half, high])]
    }

    /// VALUE of every child of `step`, for each functor of the paper.
    fn values(&mut self, lqdag: &Lqdag, functor: &Functor, step: &Step) -> Values {
        match functor {
            Functor::Qtree(index) => self.qdag_values(lqdag, *index, step),
            Functor::Not(index) => {
                let inner = self.qdag_values(lqdag, *index, step);
                Values { possible: !inner.full, full: !inner.possible }
            }
            Functor::And(parts) => {
                let mut all = Values::FULL;
                for part in parts {
                    let next = if let Functor::Qtree(index) = part {
                        self.qdag_values(lqdag, *index, step)
                    } else {
                        self.values(lqdag, part, step)
                    };
                    all = Values { possible: all.possible & next.possible, full: all.full & next.full };
                    if all.possible == 0 {
                        break;
                    }
                }
                all
            }
            Functor::Or(parts, _) => parts.iter().fold(Values::EMPTY, |any, part| {
                let next = self.values(lqdag, part, step);
                Values { possible: any.possible | next.possible, full: any.full | next.full }
            }),
            Functor::In(axis, set) => {
                let halves = self.halves(*axis, step).into_iter();
                halves.fold(Values::EMPTY, |values, (children, [low, high])| {
                    values.with(children, set.overlap(low, high))
                })
            }
            Functor::Compare(a, comparison, b) => {
                let pairs =
                    self.halves(*a, step).into_iter().flat_map(|left| self.halves(*b, step).map(|right| (left, right)));
                pairs.fold(Values::EMPTY, |values, (left, right)| {
                    values.with(left.0 & right.0, comparison.overlap(left.1, right.1))
                })
            }
        }
    }

    #[inline(always)]
    fn qdag_values(&mut self, lqdag: &Lqdag, index: usize, step: &Step) -> Values {
        let (qdag, cursor) = (&lqdag.qdags[index], &mut self.cursors[index]);
        if matches!(cursor.content(step.level), Content::Full) {
            return Values::FULL;
        }
        let (shift, lifted) = (step.group * GROUP, &qdag.lifted[step.group]);
        let (decided, undecided) = (qdag.axis_bits & ((1 << shift) - 1), qdag.axis_bits >> shift >> GROUP != 0);
        let children = cursor.children(qdag, self.simd, step.level).iter();
        children.filter(|(number, _)| (number ^ step.chosen) & decided == 0).fold(
            Values::EMPTY,
            |values, &(number, content)| {
                let value = if undecided { Overlap::Partial } else { Cursor::value(content, step.level - 1) };
                values.with(lifted[(number >> shift) as usize % 64], value)
            },
        )
    }

    /// The weight of the point that the walk has reached.
    fn weight(&self, lqdag: &Lqdag, functor: &Functor) -> u64 {
        let of = |part| self.weight(lqdag, part);
        match functor {
            Functor::Qtree(index) => self.cursors[*index].weight(&lqdag.qdags[*index]),
            Functor::Not(index) => u64::from(matches!(self.cursors[*index].content(0), Content::Empty)),
            Functor::And(parts) => parts.iter().map(of).fold(1, u64::saturating_mul),
            Functor::Or(parts, true) => parts.iter().map(of).fold(0, u64::saturating_add),
            Functor::Or(parts, false) => parts.iter().any(|part| of(part) > 0).into(),
            Functor::Compare(a, comparison, b) => comparison.holds(self.origin[*a], self.origin[*b]).into(),
            Functor::In(axis, set) => set.contains(self.origin[*axis]).into(),
        }
    }
}

impl Walk {
    pub fn new(context: &Context, lqdag: Arc<Lqdag>) -> Self {
        let cursors = lqdag.qdags.iter().map(|qdag| Cursor::at_root(qdag, lqdag.height)).collect();
        Self {
            position: Position { cursors, origin: [0; MAX_VARS], simd: context.simd },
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
        let axes: Vec<usize> = output.iter().map(|var| self.lqdag.vars.partition_point(|own| own < var)).collect();
        self.super_completion(context, Target::List(&axes, out))
    }

    /// Visits, for one time slice, the cells whose value is not known to be 0.
    fn super_completion(&mut self, context: &Context, mut target: Target) -> Progress {
        let Self { lqdag, position, path, tile, .. } = self;
        let (lqdag, axes) = (&**lqdag, lqdag.vars.len());
        let groups = axes.div_ceil(GROUP);
        let width = |group: usize| (axes - group * GROUP).min(GROUP);
        let tiled = !lqdag.weighted && axes <= MAX_TILE_AXES;
        let task_depth = TASK_SPLITS.div_ceil(axes.min(GROUP)).min((lqdag.height - TILE_LEVEL) * groups);
        let (mut visited, mut pruned, mut cubes, mut work) = (0, 0, 0, 0);

        let mut entering = (!std::mem::replace(&mut self.started, true)).then_some((lqdag.height, 0, 0));
        let progress = loop {
            if let Some((level, group, chosen)) = entering.take() {
                let mut step = Step { level, group, chosen, values: Values::EMPTY };
                step.values = position.values(lqdag, &lqdag.root, &step);
                step.values.possible &= u64::MAX >> (64 - (1 << width(group)));
                if self.is_leader || path.len() >= task_depth {
                    visited += 1;
                    pruned += (1 << width(group)) - u64::from(step.values.possible.count_ones());
                }
                path.push(step);
            }
            work += 1;
            if work + cubes > CELLS_PER_SLICE || matches!(&target, Target::List(_, out) if out.is_full()) {
                break Progress::Paused;
            }
            let depth = path.len();
            let Some(step) = path.last_mut() else { break Progress::Done };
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

            let Step { level, group, .. } = *step;
            let chosen = step.chosen | u64::from(child) << (group * GROUP);
            if let Target::Count(count) = &mut target
                && !lqdag.weighted
                && step.values.full >> child & 1 == 1
            {
                let open_bits = (level - 1) * axes + axes.saturating_sub((group + 1) * GROUP);
                let volume = 1u64.checked_shl(open_bits as u32).unwrap_or(u64::MAX);
                **count = count.saturating_add(if self.is_leader || depth >= task_depth { volume } else { 0 });
                continue;
            }
            for (at, origin) in position.origin[group * GROUP..][..width(group)].iter_mut().enumerate() {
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
                                let value =
                                    |axis: usize| origin[axis] | axis.checked_sub(inner).map_or(0, |at| point[at]);
                                out.push(output.iter().map(|&axis| value(axis)), lqdag.scale);
                            }
                        }
                    },
                );
            } else if level > 1 {
                entering = Some((level - 1, 0, 0));
            } else {
                let weight = if lqdag.weighted { position.weight(lqdag, &lqdag.root) } else { 1 };
                match &mut target {
                    Target::Count(count) => **count = count.saturating_add(weight),
                    Target::List(output, out) => {
                        out.push(output.iter().map(|&axis| position.origin[axis]), weight.saturating_mul(lqdag.scale))
                    }
                }
            }
        };
        context.counters.cells_visited.fetch_add(visited, Relaxed);
        context.counters.cells_pruned.fetch_add(pruned, Relaxed);
        context.counters.tile_cubes.fetch_add(cubes, Relaxed);
        progress
    }
}

/// Walks `lqdag` on all threads, and sums its weights by `output`.
pub(super) fn aggregate(engine: &Engine, lqdag: Arc<Lqdag>, output: &[Var], is_set: bool) -> Outcome<Rows> {
    let context = &engine.context;
    let points = lqdag.qdags.iter().map(|qdag| qdag.tree.points()).sum::<usize>();
    let parts = context.share(context.threads_for(points * 16), || {
        let mut walk = Walk::new(context, Arc::clone(&lqdag));
        let (mut groups, mut out, mut count) =
            (Partials::new(engine, output, is_set), Collector::new(output.len(), CHUNK_ROWS), 0);
        loop {
            context.check_cancelled()?;
            let progress = match output {
                [] => walk.super_completion(context, Target::Count(&mut count)),
                _ => walk.list(context, output, &mut out),
            };
            if out.is_full() || progress == Progress::Done {
                groups.add(Rows::new(vec![out.take_chunk(context)?], output.len(), false), false)?;
            }
            if progress == Progress::Done {
                return if output.is_empty() {
                    Rows::scalar(context, count.saturating_mul(lqdag.scale))
                } else {
                    groups.finish()
                };
            }
        }
    })?;
    let mut groups = Partials::new(engine, output, is_set);
    parts.into_iter().try_for_each(|rows| groups.add(rows, true))?;
    groups.finish()
}
