//! Which worker takes the next task of a stage.
//!
//! A worker runs one task of a stage at a time, on all its threads. So its memory does not grow with
//! the number of tasks, a faster worker takes more of them, and a lost one has only one to give up.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, exec_err};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::link::Link;

/// How often a lost worker is tried again while a stage has tasks to give.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a task waits for a lost worker to answer, while there are others.
const PROBE_GRACE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default)]
struct Standing {
    is_busy: bool,
    is_warned_of: bool,
}

pub struct Seats {
    links: Arc<[Arc<Link>]>,
    began: Instant,
    /// By worker.
    standings: Mutex<Vec<Standing>>,
    /// Only the first of the waiting tasks looks for a seat.
    queue: tokio::sync::Mutex<()>,
    freed: Notify,
}

/// A worker that is this task's until it is dropped.
pub struct Seat<'a> {
    seats: &'a Seats,
    worker: usize,
}

impl Seats {
    pub fn new(links: Arc<[Arc<Link>]>) -> Self {
        Self {
            standings: Mutex::new(vec![Standing::default(); links.len()]),
            links,
            began: Instant::now(),
            queue: tokio::sync::Mutex::default(),
            freed: Notify::new(),
        }
    }

    pub fn workers(&self) -> usize {
        self.links.len()
    }

    /// Waits for a worker that is free and not lost: the `preferred` one if it can. Fails if all are lost.
    pub async fn take(&self, preferred: usize) -> Result<Seat<'_>> {
        let _first = self.queue.lock().await;
        loop {
            let since = self.began.max(
                Instant::now()
                    .checked_sub(PROBE_INTERVAL)
                    .unwrap_or(self.began),
            );
            let probes: Vec<_> = self
                .links
                .iter()
                .filter_map(|link| link.probe(since))
                .collect();
            for probe in &probes {
                let _ = timeout_at(probe.began + PROBE_GRACE, probe.done.clone()).await;
            }
            if self.all_losses().is_some() {
                join_all(probes.into_iter().map(|probe| probe.done)).await;
            }
            if let Some(losses) = self.all_losses() {
                return exec_err!("no worker is left: {}", losses.join("; "));
            }
            if let Some(worker) = self.occupy(preferred) {
                return Ok(Seat {
                    seats: self,
                    worker,
                });
            }
            let _ = timeout(PROBE_INTERVAL, self.freed.notified()).await;
        }
    }

    fn all_losses(&self) -> Option<Vec<String>> {
        self.links.iter().map(|link| link.loss()).collect()
    }

    fn occupy(&self, preferred: usize) -> Option<usize> {
        let (mut standings, mut free) = (self.standings.lock(), None);
        for worker in (0..self.workers()).map(|step| (preferred + step) % self.workers()) {
            let standing = &mut standings[worker];
            match self.links[worker].loss() {
                Some(cause) if !standing.is_warned_of => {
                    standing.is_warned_of = true;
                    log::warn!("{cause}; its work goes to the other workers");
                }
                None if free.is_none() && !standing.is_busy => {
                    standing.is_busy = true;
                    free = Some(worker);
                }
                _ => {}
            }
        }
        free
    }
}

impl Seat<'_> {
    pub fn link(&self) -> &Link {
        &self.seats.links[self.worker]
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.seats.standings.lock()[self.worker].is_busy = false;
        self.seats.freed.notify_one();
    }
}
