//! Threads that help whichever thread runs a query.
//!
//! A query has many parallel phases of under a millisecond, and waking a sleeping core can
//! take as long. So a caller starts at once and never waits for a helper that has not
//! begun, and a helper stays awake for a moment between phases. General pools do neither.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// How long a thread polls, giving way to any other that can run, before it sleeps.
const STAY_AWAKE: Duration = Duration::from_micros(700);

struct Job {
    /// Valid only while the job is on the board or `running` is not zero.
    work: &'static (dyn Fn() + Sync),
    running: AtomicUsize,
    /// A helper joins only while fewer threads than this are at work.
    most_threads: usize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
    caller: Thread,
}

struct Board {
    /// One entry for each helper that is wanted.
    wanted: Vec<Arc<Job>>,
    threads: usize,
}

static BOARD: Mutex<Board> = Mutex::new(Board {
    wanted: Vec::new(),
    threads: 0,
});
/// The length of `wanted`, to be polled without the lock.
static WANTED: AtomicUsize = AtomicUsize::new(0);
/// The callers and helpers that are at work. The operators of a query call side by side.
static AT_WORK: AtomicUsize = AtomicUsize::new(0);
static POSTED: Condvar = Condvar::new();

/// Calls `work` on this thread, and on up to `helpers` others that are free meanwhile, as long as fewer than `threads` are at work in all.
pub fn run_with_helpers(helpers: usize, threads: usize, work: &(dyn Fn() + Sync)) {
    // SAFETY: only the lifetime changes. A helper takes `work` from the board and counts
    // itself as running under one lock. Before this function returns or unwinds, it takes the
    // job off the board under that lock, and waits until no helper is running.
    let shared =
        unsafe { std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(work) };
    let job = Arc::new(Job {
        work: shared,
        running: AtomicUsize::new(0),
        most_threads: threads,
        panic: Mutex::new(None),
        caller: thread::current(),
    });
    {
        let mut board = BOARD.lock();
        // Without a new thread, the work is only slower.
        while board.threads < helpers
            && thread::Builder::new()
                .name("qdag-helper".to_owned())
                .spawn(help)
                .is_ok()
        {
            board.threads += 1;
        }
        board
            .wanted
            .extend(std::iter::repeat_n(Arc::clone(&job), helpers));
        WANTED.store(board.wanted.len(), Ordering::Relaxed);
    }
    POSTED.notify_all();
    let own = at_work(work);
    {
        let mut board = BOARD.lock();
        board.wanted.retain(|other| !Arc::ptr_eq(other, &job));
        WANTED.store(board.wanted.len(), Ordering::Relaxed);
    }
    while !poll(|| job.running.load(Ordering::Acquire) == 0) {
        thread::park();
    }
    if let Some(panic) = own.err().or_else(|| job.panic.lock().take()) {
        resume_unwind(panic);
    }
}

fn at_work(work: &(dyn Fn() + Sync)) -> thread::Result<()> {
    thread_local! {
        static IS_COUNTED: Cell<bool> = const { Cell::new(false) };
    }
    let was_counted = IS_COUNTED.replace(true);
    AT_WORK.fetch_add(usize::from(!was_counted), Ordering::Relaxed);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    AT_WORK.fetch_sub(usize::from(!was_counted), Ordering::Relaxed);
    IS_COUNTED.set(was_counted);
    outcome
}

fn help() {
    loop {
        let is_called = poll(|| WANTED.load(Ordering::Relaxed) > 0);
        let mut board = BOARD.lock();
        if !is_called && board.wanted.is_empty() {
            POSTED.wait(&mut board);
        }
        let Some(job) = board.wanted.pop() else {
            continue;
        };
        WANTED.store(board.wanted.len(), Ordering::Relaxed);
        if AT_WORK.load(Ordering::Relaxed) >= job.most_threads {
            continue;
        }
        job.running.fetch_add(1, Ordering::Relaxed);
        drop(board);
        if let Err(panic) = at_work(job.work) {
            *job.panic.lock() = Some(panic);
        }
        job.running.fetch_sub(1, Ordering::Release);
        job.caller.unpark();
    }
}

/// Whether `ready` comes true within `STAY_AWAKE`.
fn poll(ready: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !ready() {
        if start.elapsed() > STAY_AWAKE {
            return false;
        }
        thread::yield_now();
    }
    true
}
