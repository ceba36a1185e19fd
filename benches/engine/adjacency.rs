//! A hand-written triangle counter on sorted adjacency lists, as a yardstick.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Adjacency {
    starts: Vec<u32>,
    targets: Vec<u32>,
}

impl Adjacency {
    /// From sorted, distinct edges that each lead to a greater node.
    pub fn new(edges: &[(u32, u32)]) -> Self {
        let nodes = edges
            .iter()
            .map(|&(_, to)| to as usize + 1)
            .max()
            .unwrap_or(0);
        let mut starts = vec![0; nodes + 1];
        edges
            .iter()
            .for_each(|&(from, _)| starts[from as usize + 1] += 1);
        (0..nodes).for_each(|node| starts[node + 1] += starts[node]);
        Self {
            starts,
            targets: edges.iter().map(|&(_, to)| to).collect(),
        }
    }

    fn row(&self, node: usize) -> &[u32] {
        &self.targets[self.starts[node] as usize..self.starts[node + 1] as usize]
    }

    /// Intersects the rows of each edge's ends by merging them.
    pub fn by_merging(&self) -> u64 {
        self.on_all_cores(
            || (),
            |(), a| {
                let ours = self.row(a);
                let mut count = 0;
                for (index, &b) in ours.iter().enumerate() {
                    let (theirs, mut i, mut j) = (self.row(b as usize), index + 1, 0);
                    while let (Some(x), Some(y)) = (ours.get(i), theirs.get(j)) {
                        count += u64::from(x == y);
                        i += usize::from(x <= y);
                        j += usize::from(y <= x);
                    }
                }
                count
            },
        )
    }

    /// Marks each node's row in a byte array, and probes its neighbours' rows against that.
    pub fn by_marking(&self) -> u64 {
        self.on_all_cores(
            || vec![0u8; self.starts.len()],
            |marks, a| {
                let ours = self.row(a);
                ours.iter().for_each(|&b| marks[b as usize] = 1);
                let count = ours
                    .iter()
                    .flat_map(|&b| self.row(b as usize))
                    .map(|&c| u64::from(marks[c as usize]))
                    .sum();
                ours.iter().for_each(|&b| marks[b as usize] = 0);
                count
            },
        )
    }

    fn on_all_cores<S>(
        &self,
        scratch: impl Fn() -> S + Sync,
        count: impl Fn(&mut S, usize) -> u64 + Sync,
    ) -> u64 {
        const NODES_PER_TASK: usize = 64;
        let (next, nodes) = (AtomicUsize::new(0), self.starts.len() - 1);
        let work = || {
            let mut scratch = scratch();
            let tasks = std::iter::repeat_with(|| next.fetch_add(NODES_PER_TASK, Relaxed))
                .take_while(|&first| first < nodes);
            tasks
                .flat_map(|first| first..nodes.min(first + NODES_PER_TASK))
                .map(|node| count(&mut scratch, node))
                .sum::<u64>()
        };
        std::thread::scope(|scope| {
            let helpers: Vec<_> = (1..std::thread::available_parallelism().map_or(1, usize::from))
                .map(|_| scope.spawn(work))
                .collect();
            work()
                + helpers
                    .into_iter()
                    .map(|helper| helper.join().expect("counting does not panic"))
                    .sum::<u64>()
        })
    }
}
