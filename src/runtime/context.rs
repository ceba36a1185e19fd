//! A query's context, and the memory and threads that it takes through it.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::helpers::run_with_helpers;
use crate::simd::Simd;

/// Why a computation stopped without a result.
#[derive(Clone, Debug)]
pub enum Halt {
    Cancelled,
    /// The pool refused a reservation, with this message.
    OutOfMemory(String),
    /// Memory is so short that another plan should be tried.
    GaveUp,
    /// An intermediate relation has more rows than 32 bits can number.
    TooManyRows,
    /// An expression failed on a tuple, with its evaluator's error.
    Failed(Arc<dyn std::any::Any + Send + Sync>),
}

impl Halt {
    pub fn failed(error: impl std::any::Any + Send + Sync) -> Self {
        Self::Failed(Arc::new(error))
    }
}

pub type Outcome<T> = Result<T, Halt>;

/// Where working memory is reserved.
pub trait MemoryPool: Debug + Send + Sync {
    fn grow(&self, bytes: usize) -> Result<(), String>;
    fn shrink(&self, bytes: usize);
    /// The bytes that could be reserved now; `None` without a limit.
    fn available(&self) -> Option<usize>;
}

/// Reserved memory, returned when dropped.
#[derive(Debug)]
pub struct Lease {
    pool: Arc<dyn MemoryPool>,
    bytes: usize,
}

impl Lease {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn resize(&mut self, bytes: usize) -> Outcome<()> {
        if bytes > self.bytes {
            self.pool
                .grow(bytes - self.bytes)
                .map_err(Halt::OutOfMemory)?;
        } else if bytes < self.bytes {
            self.pool.shrink(self.bytes - bytes);
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.shrink(self.bytes);
    }
}

/// The work that a query has done.
#[derive(Debug, Default)]
pub struct Counters {
    pub cells_visited: AtomicU64,
    pub cells_pruned: AtomicU64,
    pub tile_cubes: AtomicU64,
    /// Points that were read from trees: for the row kernel, and into tiles.
    pub tuples_decoded: AtomicU64,
    pub tuples_packed: AtomicU64,
    /// Values that the row kernel read, searched for or bound.
    pub row_steps: AtomicU64,
    /// The last round that a recursion has begun.
    pub rounds: AtomicU64,
}

#[derive(Clone, Debug)]
pub struct Context {
    pub pool: Arc<dyn MemoryPool>,
    pub cancelled: Arc<AtomicBool>,
    pub counters: Arc<Counters>,
    pub threads: usize,
    pub simd: Simd,
}

/// Sets a flag that cancels some work, when it is dropped.
pub struct StopOnDrop(Arc<AtomicBool>);

impl StopOnDrop {
    pub fn new(cancelled: &Arc<AtomicBool>) -> Self {
        Self(Arc::clone(cancelled))
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Context {
    pub fn stop_on_drop(&self) -> StopOnDrop {
        StopOnDrop::new(&self.cancelled)
    }

    pub fn lease(&self, bytes: usize) -> Outcome<Lease> {
        let mut lease = Lease {
            pool: Arc::clone(&self.pool),
            bytes: 0,
        };
        lease.resize(bytes)?;
        Ok(lease)
    }

    #[inline]
    pub fn check_cancelled(&self) -> Outcome<()> {
        if self.cancelled.load(Relaxed) {
            Err(Halt::Cancelled)
        } else {
            Ok(())
        }
    }

    /// How many threads it pays to give a pass over `tuples` tuples.
    pub fn threads_for(&self, tuples: usize) -> usize {
        const TUPLES_PER_THREAD: usize = 1 << 14;
        (tuples / TUPLES_PER_THREAD).clamp(1, self.threads)
    }

    /// Runs `work` on this thread and on idle helpers, `threads` in all at most. The
    /// workers must take their tasks from a shared queue, as their number is not fixed.
    pub fn share<R: Send>(
        &self,
        threads: usize,
        work: impl Fn() -> Outcome<R> + Sync,
    ) -> Outcome<Vec<R>> {
        if threads <= 1 {
            return Ok(vec![work()?]);
        }
        let results = Mutex::new(Vec::new());
        run_with_helpers(threads - 1, self.threads, &|| {
            let result = work();
            results.lock().push(result);
        });
        results.into_inner().into_iter().collect()
    }

    /// Folds `items` into one state for each worker.
    pub fn fold<T, S: Send>(
        &self,
        threads: usize,
        items: impl Iterator<Item = T> + Send,
        start: impl Fn() -> Outcome<S> + Sync,
        add: impl Fn(&mut S, T) -> Outcome<()> + Sync,
    ) -> Outcome<Vec<S>> {
        let threads = items
            .size_hint()
            .1
            .map_or(threads, |count| count.min(threads));
        let queue = Mutex::new(items);
        let next = || queue.lock().next();
        self.share(threads, || {
            let mut state = start()?;
            while let Some(item) = next() {
                self.check_cancelled()?;
                add(&mut state, item)?;
            }
            Ok(state)
        })
    }

    /// Maps `items` in parallel and keeps their order.
    pub fn map<T, R: Send>(
        &self,
        threads: usize,
        items: impl Iterator<Item = T> + Send,
        task: impl Fn(T) -> Outcome<R> + Sync,
    ) -> Outcome<Vec<R>> {
        let add =
            |done: &mut Vec<_>, (index, item)| task(item).map(|result| done.push((index, result)));
        let mut results: Vec<_> = self
            .fold(threads, items.enumerate(), || Ok(Vec::new()), add)?
            .into_iter()
            .flatten()
            .collect();
        results.sort_unstable_by_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }
}
