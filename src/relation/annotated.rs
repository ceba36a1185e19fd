//! Decoded tuples with the lanes of measures beside them.

use std::sync::Arc;

use super::number::Numbers;
use super::rows::Rows;
use crate::formula::{Factor, Tuples};
use crate::runtime::{Context, Lease, Outcome};

/// Values whose memory is reserved.
#[derive(Debug)]
pub struct Held<T> {
    pub values: T,
    _lease: Lease,
}

impl<T> Held<T> {
    pub fn new(context: &Context, bytes: usize, values: T) -> Outcome<Arc<Self>> {
        Ok(Arc::new(Self {
            _lease: context.lease(bytes)?,
            values,
        }))
    }
}

#[derive(Clone, Debug)]
pub struct Table {
    pub rows: Rows,
    /// By lane, as far as it has any: a value for each tuple, in the order of `rows`.
    pub lanes: Vec<Option<Arc<Held<Numbers>>>>,
}

impl Table {
    pub fn plain(rows: Rows) -> Self {
        Self {
            rows,
            lanes: Vec::new(),
        }
    }

    pub fn has_lanes(&self) -> bool {
        self.lanes.iter().any(Option::is_some)
    }

    pub fn set_lane(&mut self, context: &Context, lane: usize, values: Numbers) -> Outcome<()> {
        self.lanes.resize(self.lanes.len().max(lane + 1), None);
        self.lanes[lane] = Some(Held::new(context, values.bytes(), values)?);
        Ok(())
    }
}

impl Tuples for Table {
    fn project(&self, columns: &[usize]) -> Self {
        Self {
            rows: self.rows.project(columns),
            lanes: self.lanes.clone(),
        }
    }

    fn without_weights(self) -> Self {
        Self::plain(self.rows.without_weights())
    }
}

impl Factor<Table> {
    /// Its tuples without the lanes.
    pub fn keys(&self) -> Factor<Rows> {
        Factor::new(self.rows.rows.clone(), self.vars.clone(), self.semantics)
    }
}

impl From<Factor<Rows>> for Factor<Table> {
    fn from(factor: Factor<Rows>) -> Self {
        Self::new(Table::plain(factor.rows), factor.vars, factor.semantics)
    }
}
