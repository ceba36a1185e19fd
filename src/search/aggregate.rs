//! Searches whose results are summed: in all, by one variable, or by several.

use std::sync::Arc;

use super::compile::compile;
use super::morsel::{Hubs, Morsels};
use super::neighbourhood::Neighbourhood;
use super::sink::{Flow, Lister, Run, Sink, SparseSums};
use super::{Outline, Problem, Program, Progress, Search, Sums, Totals, Unary};
use crate::aggregate::{Aggregator, GroupSpec, Stage};
use crate::formula::{Semantics, Var};
use crate::relation::{
    CHUNK_ROWS, Chunk, Collector, FRAME_ROWS, Frame, IndexCache, Rows, saturating_sum,
};
use crate::runtime::{Context, Outcome};
use crate::simd::BitSet;

struct Total<'a> {
    weight: u64,
    /// The program to stop at the first result, if only existence matters.
    stops: Option<&'a Program>,
}

impl Sink for Total<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        self.weight = self.weight.saturating_add(run.total());
        self.stops.map_or(Flow::Continue, |program| {
            program.morsels.clear();
            Flow::Abandon(0)
        })
    }
}

/// Sums by the value at one depth.
struct DenseSums {
    depth: usize,
    sums: Sums,
    semantics: Semantics,
}

impl Sink for DenseSums {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        let Some(&key) = run.bound.get(self.depth) else {
            self.sums.add(run.values, run.scale, run.weights);
            return Flow::Continue;
        };
        self.sums.add(&[key], run.total(), None);
        if self.semantics.is_set() {
            Flow::Abandon(self.depth + 1)
        } else {
            Flow::Continue
        }
    }
}

/// The sums for the output that is bound after a variable that is not one, if there is such.
enum Pending {
    NoKey(u64),
    OneKey(SparseSums),
}

/// Sums by several outputs. The first `prefix` levels are outputs, so their groups are
/// complete, and are written out, whenever the level after them is left.
struct GroupSink<'a> {
    output: &'a [usize],
    prefix: usize,
    pending: Pending,
    semantics: Semantics,
    out: Collector,
}

impl Sink for GroupSink<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        match &mut self.pending {
            Pending::NoKey(_) if self.prefix > run.bound.len() => Lister {
                depths: self.output,
                out: &mut self.out,
            }
            .accept(run),
            Pending::NoKey(total) => {
                *total = total.saturating_add(run.total());
                if self.semantics.is_set() {
                    Flow::Abandon(self.prefix)
                } else {
                    Flow::Continue
                }
            }
            Pending::OneKey(sums) => sums.accept(run),
        }
    }

    #[inline]
    fn leave(&mut self, depth: usize, bound: &[u32]) {
        if depth != self.prefix {
            return;
        }
        let tuple = |key: u32| {
            self.output
                .iter()
                .map(move |&output| if output < depth { bound[output] } else { key })
        };
        match &mut self.pending {
            Pending::NoKey(0) => {}
            Pending::NoKey(total) => self.out.push(tuple(0), std::mem::take(total)),
            Pending::OneKey(sums) => {
                sums.keys()
                    .iter()
                    .for_each(|&key| self.out.push(tuple(key), sums.by_key()[key as usize]));
                sums.clear();
            }
        }
    }
}

/// Searches `problem` on all threads, and sums its weights by `output`. With several
/// outputs, the outline must begin with one of them.
pub fn aggregate(
    context: &Context,
    tries: &mut IndexCache,
    problem: Problem,
    outline: &Outline,
    output: &[Var],
) -> Outcome<Totals> {
    let semantics = problem.semantics;
    let sizes = Arc::clone(&problem.sizes);
    let mut program = compile(context, tries, problem, outline, output)?;
    program.neighbourhood = program
        .output
        .iter()
        .all(|&depth| depth == 0)
        .then(|| Neighbourhood::of(&program.levels))
        .flatten();
    let lists_each_group_once =
        (0..program.levels.len()).all(|depth| program.output.contains(&depth));
    let hubs = if output.len() < 2 || lists_each_group_once {
        Hubs::Split
    } else {
        Hubs::Whole
    };
    program.morsels = Morsels::cut(&program.levels, context.threads, hubs);
    let program = Arc::new(program);
    // A search can be far larger than its input, so only a tiny one goes without helpers.
    let threads = context.threads_for(program.tuples() * 16);
    match program.output[..] {
        [] => {
            let totals = context.share(threads, || {
                let total = Total {
                    weight: 0,
                    stops: semantics.is_set().then_some(&program),
                };
                Ok(drive(context, &program, total, |_| Ok(()))?.weight)
            })?;
            Ok(Totals::Total(saturating_sum(&totals)))
        }
        [depth] => {
            let sums = Sums::merge(context.share(threads, || {
                let sums = DenseSums {
                    depth,
                    sums: Sums::new(context, program.levels[depth].size)?,
                    semantics,
                };
                Ok(drive(context, &program, sums, |_| Ok(()))?.sums)
            })?);
            Ok(Totals::ByValue(match semantics.is_set() {
                true => Unary::from_set(context, BitSet::support(&sums))?,
                false => Unary::from_weights(context, sums)?,
            }))
        }
        _ => {
            let spec = GroupSpec {
                lead: outline.order.first().copied(),
                ..GroupSpec::counting(output, sizes, program.tuples())
            };
            let chunks = context.share(threads, || {
                group_tuples(context, &program, &spec, semantics)
            })?;
            Ok(Totals::ByTuple(Rows::bag(chunks.concat(), output.len())))
        }
    }
}

fn group_tuples(
    context: &Context,
    program: &Arc<Program>,
    spec: &GroupSpec,
    semantics: Semantics,
) -> Outcome<Vec<Chunk>> {
    let output = &program.output[..];
    let prefix = (0..).take_while(|depth| output.contains(depth)).count();
    let pending = match output
        .iter()
        .filter(|&&depth| depth >= prefix)
        .collect::<Vec<_>>()[..]
    {
        [] => Pending::NoKey(0),
        [&depth] => Pending::OneKey(SparseSums::new(context, depth, program.levels[depth].size)?),
        _ => return group_by_aggregator(context, program, spec),
    };
    let grouping = GroupSink {
        output,
        prefix,
        pending,
        semantics,
        out: Collector::new(output.len(), CHUNK_ROWS),
    };
    let mut chunks = Vec::new();
    drive(context, program, grouping, |grouping| {
        grouping
            .out
            .take_chunk(context)
            .map(|chunk| chunks.push(chunk))
    })?;
    Ok(chunks)
}

fn group_by_aggregator(
    context: &Context,
    program: &Arc<Program>,
    spec: &GroupSpec,
) -> Outcome<Vec<Chunk>> {
    let mut out = Collector::new(spec.groups.len(), FRAME_ROWS);
    let mut aggregator = Aggregator::new(context, spec)?;
    let mut frame = Frame::new(spec.sizes.len());
    let mut chunks = Vec::new();
    let lister = Lister {
        depths: &program.output,
        out: &mut out,
    };
    drive(context, program, lister, |lister| {
        frame.take_collected(lister.out, &spec.groups);
        aggregator.add(&frame, &[])?;
        if aggregator.is_due(CHUNK_ROWS) {
            chunks.extend(aggregator.take(Stage::Final)?.to_rows(context)?.chunks);
        }
        Ok(())
    })?;
    aggregator.complete_all();
    chunks.extend(aggregator.take(Stage::Final)?.to_rows(context)?.chunks);
    Ok(chunks)
}

/// Runs one worker to the end, calling `drain` after each time slice.
fn drive<S: Sink>(
    context: &Context,
    program: &Arc<Program>,
    mut sink: S,
    mut drain: impl FnMut(&mut S) -> Outcome<()>,
) -> Outcome<S> {
    let mut work = || {
        let mut search = Search::new(context, Arc::clone(program))?;
        loop {
            let progress = search.slice(context, &mut sink);
            context.check_cancelled()?;
            drain(&mut sink)?;
            if progress == Progress::Done {
                return Ok(());
            }
        }
    };
    work().inspect_err(|_| program.morsels.clear())?;
    Ok(sink)
}
