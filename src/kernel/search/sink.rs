//! Where a search's results go: a count, sums by key, or a list of tuples.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{Plan, Progress, Search};
use crate::kernel::decompose::Groups;
use crate::kernel::rows::saturating_sum;
use crate::kernel::trie::TrieCache;
use crate::kernel::unary::{Sums, Unary};
use crate::kernel::{BitSet, CHUNK_ROWS, Collector, Context, Lease, Outcome, Problem, Rows, Var};

/// Results that differ only in the last level's value.
pub struct Run<'a> {
    /// The values of the earlier levels.
    pub bound: &'a [u32],
    pub values: &'a [u32],
    /// A result's weight is `scale` times its entry here, if any. None is zero.
    pub weights: Option<&'a [u64]>,
    pub scale: u64,
}

impl Run<'_> {
    #[inline]
    fn total(&self) -> u64 {
        self.weights.map_or(self.values.len() as u64, saturating_sum).saturating_mul(self.scale)
    }

    #[inline]
    fn weight(&self, index: usize) -> u64 {
        self.weights.map_or(self.scale, |weights| weights[index].saturating_mul(self.scale))
    }
}

pub enum Flow {
    Continue,
    Pause,
    /// Skip the remaining candidates of this depth and all below it.
    Abandon(usize),
}

pub trait Sink {
    fn accept(&mut self, run: &Run) -> Flow;

    /// The candidates at `depth` are used up, under the earlier values in `bound`.
    fn leave(&mut self, _depth: usize, _bound: &[u32]) {}
}

/// Lists the values at `depths`.
pub struct Listing<'a> {
    pub depths: &'a [usize],
    pub out: &'a mut Collector,
}

impl Sink for Listing<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        for (column, &depth) in self.out.columns.iter_mut().zip(self.depths) {
            match run.bound.get(depth) {
                Some(&value) => column.resize(column.len() + run.values.len(), value),
                None => column.extend_from_slice(run.values),
            }
        }
        self.out.commit(run.values.len(), run.scale, run.weights);
        if self.out.is_full() { Flow::Pause } else { Flow::Continue }
    }
}

struct Total<'a> {
    weight: u64,
    /// The plan to stop at the first result, if only existence matters.
    stops: Option<&'a Plan>,
}

impl Sink for Total<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        self.weight = self.weight.saturating_add(run.total());
        self.stops.map_or(Flow::Continue, |plan| {
            plan.finish();
            Flow::Abandon(0)
        })
    }
}

/// Sums by the value at one depth.
struct DenseSums {
    depth: usize,
    sums: Sums,
    is_set: bool,
}

impl Sink for DenseSums {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        let Some(&key) = run.bound.get(self.depth) else {
            self.sums.add(run.values, run.scale, run.weights);
            return Flow::Continue;
        };
        self.sums.add(&[key], run.total(), None);
        if self.is_set { Flow::Abandon(self.depth + 1) } else { Flow::Continue }
    }
}

/// Sums by the value at one depth, cleared at the cost of the keys in use.
pub struct SparseSums {
    depth: usize,
    sums: Sums,
    /// The first `len` are the keys in use. It has room for one write past them all.
    keys: Vec<u32>,
    len: usize,
    _lease: Lease,
}

impl SparseSums {
    pub fn new(context: &Context, depth: usize, size: u32) -> Outcome<Self> {
        let _lease = context.lease(size as usize * 4)?;
        Ok(Self { depth, sums: Sums::new(context, size)?, keys: vec![0; size as usize + 1], len: 0, _lease })
    }

    #[inline]
    pub fn by_key(&self) -> &[u64] {
        &self.sums.values
    }

    pub fn sorted_keys(&mut self) -> &[u32] {
        self.keys[..self.len].sort_unstable();
        &self.keys[..self.len]
    }

    pub fn clear(&mut self) {
        self.keys[..self.len].iter().for_each(|&key| self.sums.values[key as usize] = 0);
        self.len = 0;
    }

    #[inline]
    fn add(&mut self, entries: impl Iterator<Item = (u32, u64)>) {
        let (sums, keys, mut len) = (self.sums.values.as_mut_slice(), self.keys.as_mut_slice(), self.len);
        for (key, weight) in entries {
            let sum = &mut sums[key as usize];
            keys[len] = key;
            len += usize::from(*sum == 0);
            *sum = sum.saturating_add(weight);
        }
        self.len = len;
    }
}

impl Sink for SparseSums {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        match (run.bound.get(self.depth), run.weights) {
            (Some(&key), _) => self.add(std::iter::once((key, run.total()))),
            (None, None) => self.add(run.values.iter().map(|&key| (key, run.scale))),
            (None, Some(_)) => self.add(run.values.iter().enumerate().map(|(index, &key)| (key, run.weight(index)))),
        }
        Flow::Continue
    }
}

/// The sums for the outputs that are bound after a variable that is not one.
enum Pending {
    NoKey(u64),
    OneKey(SparseSums),
    ManyKeys(HashMap<Vec<u32>, u64>),
}

/// Sums by several outputs. The first `prefix` levels are outputs, so their groups are
/// complete, and are written out, whenever the level after them is left.
struct Grouping<'a> {
    output: &'a [usize],
    prefix: usize,
    pending: Pending,
    is_set: bool,
    out: Collector,
}

impl Sink for Grouping<'_> {
    #[inline]
    fn accept(&mut self, run: &Run) -> Flow {
        match &mut self.pending {
            Pending::NoKey(_) if self.prefix > run.bound.len() => {
                Listing { depths: self.output, out: &mut self.out }.accept(run)
            }
            Pending::NoKey(total) => {
                *total = total.saturating_add(run.total());
                if self.is_set { Flow::Abandon(self.prefix) } else { Flow::Continue }
            }
            Pending::OneKey(sums) => sums.accept(run),
            Pending::ManyKeys(sums) => {
                let mut key = Vec::new();
                for (index, value) in run.values.iter().enumerate() {
                    key.clear();
                    key.extend(self.output.iter().map(|&depth| run.bound.get(depth).unwrap_or(value)));
                    let sum = sums.entry_ref(key.as_slice()).or_default();
                    *sum = sum.saturating_add(run.weight(index));
                }
                Flow::Continue
            }
        }
    }

    #[inline]
    fn leave(&mut self, depth: usize, bound: &[u32]) {
        if depth != self.prefix {
            return;
        }
        let tuple = |key: u32| self.output.iter().map(move |&output| if output < depth { bound[output] } else { key });
        match &mut self.pending {
            Pending::NoKey(0) => {}
            Pending::NoKey(total) => self.out.push(tuple(0), std::mem::take(total)),
            Pending::OneKey(sums) => {
                sums.keys[..sums.len].iter().for_each(|&key| self.out.push(tuple(key), sums.by_key()[key as usize]));
                sums.clear();
            }
            Pending::ManyKeys(sums) => sums.drain().for_each(|(key, sum)| self.out.push(key.into_iter(), sum)),
        }
    }
}

/// Searches `problem` on all threads, and sums its weights by `output`.
pub(in crate::kernel) fn aggregate(
    context: &Context,
    tries: &mut TrieCache,
    problem: Problem,
    output: &[Var],
) -> Outcome<Groups> {
    let is_set = problem.is_set;
    let plan = Arc::new(Plan::for_groups(context, tries, problem, output)?);
    // A search can be far larger than its input, so only a tiny one goes without helpers.
    let threads = context.threads_for(plan.tuples() * 16);
    match plan.output[..] {
        [] => {
            let totals = context.share(threads, || {
                let total = Total { weight: 0, stops: is_set.then_some(&plan) };
                Ok(drive(context, &plan, total, |_| Ok(()))?.weight)
            })?;
            Ok(Groups::Total(saturating_sum(&totals)))
        }
        [depth] => {
            let sums = Sums::merge(context.share(threads, || {
                let sums = DenseSums { depth, sums: Sums::new(context, plan.levels[depth].size)?, is_set };
                Ok(drive(context, &plan, sums, |_| Ok(()))?.sums)
            })?);
            Ok(Groups::ByValue(match is_set {
                true => Unary::from_set(context, BitSet::support(&sums))?,
                false => Unary::from_weights(context, sums)?,
            }))
        }
        _ => {
            let chunks = context.share(threads, || group_tuples(context, &plan, is_set))?;
            Ok(Groups::ByTuple(Rows::new(chunks.concat(), output.len(), false)))
        }
    }
}

fn group_tuples(context: &Context, plan: &Arc<Plan>, is_set: bool) -> Outcome<Vec<crate::kernel::Chunk>> {
    let output = &plan.output[..];
    let prefix = (0..).take_while(|depth| output.contains(depth)).count();
    let pending = match output.iter().filter(|&&depth| depth >= prefix).collect::<Vec<_>>()[..] {
        [] => Pending::NoKey(0),
        [&depth] => Pending::OneKey(SparseSums::new(context, depth, plan.levels[depth].size)?),
        _ => Pending::ManyKeys(HashMap::new()),
    };
    let grouping = Grouping { output, prefix, pending, is_set, out: Collector::new(output.len(), CHUNK_ROWS) };
    let (mut chunks, mut lease) = (Vec::new(), context.lease(0)?);
    drive(context, plan, grouping, |grouping| {
        if let Pending::ManyKeys(sums) = &grouping.pending {
            lease.resize(sums.capacity() * (48 + 4 * output.len()))?;
        }
        grouping.out.take_chunk(context).map(|chunk| chunks.push(chunk))
    })?;
    Ok(chunks)
}

/// Runs one worker to the end, calling `drain` after each time slice.
fn drive<S: Sink>(
    context: &Context,
    plan: &Arc<Plan>,
    mut sink: S,
    mut drain: impl FnMut(&mut S) -> Outcome<()>,
) -> Outcome<S> {
    let mut work = || {
        let mut search = Search::new(context, Arc::clone(plan))?;
        loop {
            let progress = search.slice(context, &mut sink);
            context.check_cancelled()?;
            drain(&mut sink)?;
            if progress == Progress::Done {
                return Ok(());
            }
        }
    };
    work().inspect_err(|_| plan.finish())?;
    Ok(sink)
}
