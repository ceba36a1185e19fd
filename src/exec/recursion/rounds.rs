//! The loop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;

use super::codes::Bound;
use super::frame::{FRAME_ROWS, Frame};
use super::groups::{Grouper, Groups};
use super::output::Emitter;
use super::pass::Runner;
use super::program::{Keep, Register};
use super::store::{Store, ranks_of};
use super::{meeting, reach};
use crate::runtime::{Halt, Lease};

/// Runs a program to its end. `failure` is that of an input of the step.
pub fn run(
    bound: &Bound,
    properties: &ExecutionProps,
    mut failure: Option<DataFusionError>,
    output: &Emitter,
) -> Result<()> {
    let (program, is_premise_broken) = (bound.program, AtomicBool::new(false));
    let start = &Runner::new(bound, &program.start, 0, &is_premise_broken, properties)?;
    let step = &Runner::new(
        bound,
        &program.step,
        start.tables().count(),
        &is_premise_broken,
        properties,
    )?;
    if failure.is_some() {
        is_premise_broken.store(true, Relaxed);
        return start.push(0, bound.frame(1), &mut |_| {
            failure.take().map_or(Ok(()), Err)
        });
    }
    // Until a row has left, DataFusion's plan can take over if an index does not fit.
    step.tables()
        .try_for_each(|table| table.whole_for(0).map(drop))?;
    if let Some(goal) = &program.goal
        && meeting::answers(bound, goal, start, step, output)?
    {
        return Ok(());
    }
    if let Some(reach) = &program.reach {
        return reach::run(bound, reach, start, step, output);
    }
    let run = |keep| {
        let keep = with_short_key(bound, keep, start)?;
        Rounds::new(bound, &keep, step, output, properties)?.run(start)
    };
    match (run(&program.keep), &program.plain) {
        (Err(_), Some(plain)) if is_premise_broken.load(Relaxed) => {
            output.start_again();
            run(plain)
        }
        (outcome, _) => outcome,
    }
}

/// `keep` without the codes in its key that the step carries, and in which all rows of a small start agree, as the source of one search does.
fn with_short_key(bound: &Bound, keep: &Keep, start: &Runner) -> Result<Keep> {
    let (program, mut keep) = (bound.program, keep.clone());
    if let Keep::First { key, .. } = &mut keep
        && start.tables().all(|table| table.len() <= FRAME_ROWS)
    {
        let is_carried = |column: &&Register| {
            program
                .columns
                .iter()
                .zip(&program.step.results)
                .any(|pair| pair == (*column, *column))
        };
        let has_codes = |column: &&Register| {
            program.domains[**column].is_some() && !program.types[**column].is_nested()
        };
        let mut constants: Vec<(Register, Option<u32>)> = key
            .iter()
            .filter(is_carried)
            .filter(has_codes)
            .map(|&column| (column, None))
            .collect();
        if !constants.is_empty() {
            start.push(0, bound.frame(1), &mut |frame| {
                constants.retain_mut(|(column, first)| {
                    frame
                        .get(*column)
                        .codes()
                        .iter()
                        .all(|&code| *first.get_or_insert(code) == code)
                });
                Ok(())
            })?;
        }
        key.retain(|column| constants.iter().all(|(own, _)| own != column));
    }
    Ok(keep)
}

struct Rounds<'a, 'e> {
    bound: &'a Bound<'a>,
    keep: &'a Keep,
    step: &'a Runner<'a>,
    output: &'a Emitter<'e>,
    grouper: Option<Grouper<'a>>,
    store: Option<Store<'a>>,
    /// The steps that each row of the last round took.
    fan_out: usize,
}

impl<'a, 'e> Rounds<'a, 'e> {
    fn new(
        bound: &'a Bound<'a>,
        keep: &'a Keep,
        step: &'a Runner<'a>,
        output: &'a Emitter<'e>,
        properties: &ExecutionProps,
    ) -> Result<Self> {
        let grouper = if let Keep::Merged(grouping) = keep {
            Some(Grouper::new(bound, grouping, properties)?)
        } else {
            None
        };
        Ok(Self {
            bound,
            keep,
            step,
            output,
            grouper,
            store: None,
            fan_out: 8,
        })
    }

    fn run(mut self, start: &Runner) -> Result<()> {
        let (context, counters) = (self.bound.context, &self.bound.context.counters);
        let mut lease = context.lease(0)?;
        let mut frontier = self.round(start, vec![self.bound.frame(1)])?;
        for round in 1.. {
            self.output.end_round()?;
            if frontier.is_empty() {
                break;
            }
            context.check_cancelled()?;
            counters.rounds.store(round, Relaxed);
            // The pool is not asked in every round of a long chain.
            let bytes: usize = frontier.iter().map(Frame::bytes).sum();
            lease.resize(bytes / 4096 * 4096)?;
            let (rows, steps) = (rows_of(&frontier), counters.row_steps.load(Relaxed));
            frontier = self.round(self.step, Frame::coalesce(frontier)?)?;
            self.fan_out = ((counters.row_steps.load(Relaxed) - steps) as usize / rows).max(1);
        }
        Ok(())
    }

    /// Emits the rows that a pass makes of `frames` and that are kept. Returns those that may lead to more.
    fn round(&mut self, pass: &Runner, mut frames: Vec<Frame>) -> Result<Vec<Frame>> {
        let mut from = 0;
        for (grouper, next) in pass.groupers() {
            frames = self.grouped(pass, from, frames, grouper)?;
            from = next;
        }
        let kept = match (self.keep, &self.grouper) {
            (_, Some(grouper)) => self.grouped(pass, from, frames, grouper)?,
            (
                Keep::First {
                    key,
                    measure,
                    is_per_round,
                },
                _,
            ) => {
                let store = match self.store.take().filter(|_| !is_per_round) {
                    Some(store) => store,
                    None => Store::new(self.bound, key, &self.bound.program.columns)?,
                };
                self.drive(
                    pass,
                    from,
                    frames,
                    || Ok(()),
                    |(), frame| {
                        let ranks = measure
                            .as_ref()
                            .map(|measure| ranks_of(self.bound, measure, &frame))
                            .transpose()?;
                        store.add(frame, ranks)
                    },
                )?;
                self.store.insert(store).take_news()?
            }
            _ => return self.all(pass, from, frames),
        };
        kept.iter().try_for_each(|frame| self.output.add(frame))?;
        Ok(kept)
    }

    /// Rows leave as they are made, and those of a last round are not held.
    fn all(&self, pass: &Runner, from: usize, frames: Vec<Frame>) -> Result<Vec<Frame>> {
        let start = || Ok((Vec::new(), self.bound.context.lease(0)?));
        let parts = self.drive(
            pass,
            from,
            frames,
            start,
            |(kept, lease): &mut (Vec<Frame>, Lease), frame| {
                self.output.add(&frame)?;
                if frame.len < 64 && kept.is_empty() {
                    kept.push(frame);
                } else if !self.step.rejects(&frame) {
                    lease.resize(lease.bytes() + frame.bytes())?;
                    kept.push(frame);
                }
                Ok(())
            },
        )?;
        Ok(parts.into_iter().flat_map(|(kept, _)| kept).collect())
    }

    fn grouped(
        &self,
        pass: &Runner,
        from: usize,
        frames: Vec<Frame>,
        grouper: &Grouper,
    ) -> Result<Vec<Frame>> {
        let mut parts = self.drive(
            pass,
            from,
            frames,
            || grouper.start(),
            |groups, frame| groups.add(&frame),
        )?;
        if parts.is_empty() {
            parts.push(grouper.start()?);
        }
        pass.push_sums(&mut |frame| parts[0].add(&frame))?;
        Groups::finish(parts)
    }

    /// Sends `frames` on from a stage, and folds what comes out into one state for each thread.
    fn drive<S: Send>(
        &self,
        pass: &Runner,
        from: usize,
        frames: Vec<Frame>,
        start: impl Fn() -> Result<S> + Sync,
        add: impl Fn(&mut S, Frame) -> Result<()> + Sync,
    ) -> Result<Vec<S>> {
        let (context, rows) = (self.bound.context, rows_of(&frames));
        let threads = context.threads_for(rows * self.fan_out);
        let push = |state: &mut S, frame| pass.push(from, frame, &mut |frame| add(state, frame));
        if threads == 1 {
            let mut state = start()?;
            frames
                .into_iter()
                .try_for_each(|frame| push(&mut state, frame))?;
            return Ok(vec![state]);
        }
        // While one of them sorted a table, the other threads would wait.
        pass.tables()
            .try_for_each(|table| table.whole_for(rows).map(drop))?;
        let each = (rows / (8 * threads)).clamp(16, FRAME_ROWS);
        let pieces: Vec<Frame> = frames
            .into_iter()
            .flat_map(|frame| frame.pieces(each))
            .collect();
        let start = || start().map_err(Halt::failed);
        Ok(
            context.fold(threads, pieces.into_iter(), start, |state, frame| {
                push(state, frame).map_err(Halt::failed)
            })?,
        )
    }
}

fn rows_of(frames: &[Frame]) -> usize {
    frames.iter().map(|frame| frame.len).sum()
}
