//! Keeping parallel sorts within a query's threads.

use std::sync::Arc;

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// Runs `work`, whose parallel iterators then use no more than `threads` threads.
pub fn within_threads<R: Send>(threads: usize, work: impl FnOnce() -> R + Send) -> R {
    /// By process, as a forked child has none of its parent's threads.
    static POOLS: Mutex<Vec<(u32, Arc<ThreadPool>)>> = Mutex::new(Vec::new());
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    if threads >= *CORES {
        return work();
    }
    let process = std::process::id();
    let mut pools = POOLS.lock();
    let known = pools
        .iter()
        .find(|(own, pool)| *own == process && pool.current_num_threads() == threads);
    let pool = known.map(|(_, pool)| Arc::clone(pool)).or_else(|| {
        let pool = Arc::new(ThreadPoolBuilder::new().num_threads(threads).build().ok()?);
        pools.push((process, Arc::clone(&pool)));
        Some(pool)
    });
    drop(pools);
    match pool {
        Some(pool) => pool.install(work),
        None => work(),
    }
}
