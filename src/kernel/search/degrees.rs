//! Estimates of how relations fan out, from samples.

use std::cell::RefCell;

use crate::kernel::Rows;

/// Equal for columns that are the same data.
pub type ColumnId = usize;

struct Sampled {
    rows: Rows,
    /// The width of the range of its values.
    width: f64,
    /// Ascending.
    sample: Vec<u32>,
}

/// The columns that a planner has asked about.
#[derive(Default)]
pub struct Degrees {
    columns: RefCell<Vec<Sampled>>,
    fan_outs: RefCell<Vec<(ColumnId, ColumnId, f64)>>,
}

impl Degrees {
    pub fn column(&self, rows: &Rows, column: usize) -> ColumnId {
        let mut columns = self.columns.borrow_mut();
        columns.iter().position(|known| known.rows.shares_column(0, rows, column)).unwrap_or_else(|| {
            let bounds = rows.chunks.iter().map(|chunk| chunk.columns[column].bounds);
            let [low, high] = bounds.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]).unwrap_or([0, 0]);
            // Two samples of this size meet about four times for each unit of fan-out.
            let mut sample = rows.sample(column, 2 * rows.len().isqrt() + 8);
            sample.sort_unstable();
            columns.push(Sampled { rows: rows.project(&[column]), width: f64::from(high - low + 1), sample });
            columns.len() - 1
        })
    }

    pub fn distinct(&self, column: ColumnId) -> f64 {
        let typical = self.fan_out(column, column).sqrt();
        let Sampled { rows, width, .. } = &self.columns.borrow()[column];
        (rows.len() as f64 / typical).min(*width).max(1.0)
    }

    /// How many tuples of the column `to` hold the value of a random tuple of `from`. Hubs
    /// raise it far above the mean degree, but only if they are hubs in both.
    pub fn fan_out(&self, from: ColumnId, to: ColumnId) -> f64 {
        /// Fewer meetings than this are noise.
        const SIGNIFICANT: usize = 12;
        if let Some(known) = self.fan_outs.borrow().iter().find(|known| (known.0, known.1) == (from, to)) {
            return known.2;
        }
        let columns = self.columns.borrow();
        let (ours, theirs) = (&columns[from], &columns[to]);
        let mut position = 0;
        let meetings = ours.sample.chunk_by(|a, b| a == b).map(|run| {
            position += theirs.sample[position..].iter().take_while(|&&value| value < run[0]).count();
            run.len()
                * (theirs.sample[position..].iter().take_while(|&&value| value == run[0]).count()
                    - usize::from(from == to))
        });
        let (meetings, len) = (meetings.sum::<usize>(), theirs.rows.len() as f64);
        let per_meeting = len / (ours.sample.len() * theirs.sample.len()).max(1) as f64;
        let even = (len / theirs.width).min(SIGNIFICANT as f64 * per_meeting);
        let fan_out = if meetings < SIGNIFICANT { even } else { meetings as f64 * per_meeting }.max(1.0);
        self.fan_outs.borrow_mut().push((from, to, fan_out));
        fan_out
    }
}
