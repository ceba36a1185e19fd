//! Dividing a search among workers.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::level::{Level, WIDEST_MORSEL};

/// A unit of parallel work: ranges of the first two variables.
#[derive(Clone, Default)]
pub struct Morsel {
    pub first: Range<u32>,
    pub second: Range<u32>,
}

impl Morsel {
    pub fn of_value(value: u32) -> Self {
        Self {
            first: value..value + 1,
            second: 0..u32::MAX,
        }
    }
}

/// What becomes of a value of the first variable that outweighs a whole morsel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hubs {
    /// It is cut along the second variable.
    Split,
    /// One worker gets all of it, and so all of its groups.
    Whole,
}

/// A queue that all workers of a search take from.
#[derive(Default)]
pub struct Morsels {
    all: Vec<Morsel>,
    next: AtomicUsize,
}

impl Morsels {
    pub fn take(&self) -> Option<Morsel> {
        self.all.get(self.next.fetch_add(1, Relaxed)).cloned()
    }

    /// Leaves no morsel for any worker.
    pub fn clear(&self) {
        self.next.store(self.all.len(), Relaxed);
    }

    /// Cuts the first variable into ranges with about equally many tuples.
    pub fn cut(levels: &[Level], threads: usize, hubs: Hubs) -> Self {
        const MORSELS_PER_THREAD: usize = 128;
        let size = levels[0].size;
        let second = levels.get(1).or(levels[0].tails.first());
        let tier = second
            .and_then(|level| level.fresh.lists.first())
            .map(|operand| &operand.trie.tiers[0]);
        let target = (tier.map_or(size as usize, |tier| tier.values.len())
            / (threads * MORSELS_PER_THREAD))
            .max(4);
        let (mut all, mut start) = (Vec::new(), 0);
        while start < size {
            let widest = (size - start).min(WIDEST_MORSEL) as usize;
            let width = match tier {
                Some(tier) => {
                    let starts = &tier.starts[start as usize..][..=widest];
                    starts.partition_point(|&position| (position - starts[0]) as usize <= target)
                        - 1
                }
                None => widest.min(target),
            };
            let first = start..start + width.max(1) as u32;
            let mut cuts = vec![0];
            if let Some(tier) =
                tier.filter(|_| width == 0 && hubs == Hubs::Split && levels.len() > 1)
            {
                cuts.extend(tier.row(start).iter().step_by(target).skip(1));
            }
            cuts.push(u32::MAX);
            all.extend(cuts.windows(2).map(|cut| Morsel {
                first: first.clone(),
                second: cut[0]..cut[1],
            }));
            start = first.end;
        }
        Self {
            all,
            next: AtomicUsize::new(0),
        }
    }
}
