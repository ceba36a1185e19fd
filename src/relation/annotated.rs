//! Decoded tuples with the annotations of measures beside them.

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

/// The values of a side of a band, as integers that sort as they do.
pub type BandKeys = Arc<Held<Vec<i64>>>;

#[derive(Clone, Debug)]
pub struct Annotated {
    pub rows: Rows,
    /// By annotation, as far as it has any: a value for each tuple, in the order of `rows`.
    pub annotations: Vec<Option<Arc<Held<Numbers>>>>,
}

impl Annotated {
    pub fn plain(rows: Rows) -> Self {
        Self {
            rows,
            annotations: Vec::new(),
        }
    }

    pub fn is_annotated(&self) -> bool {
        self.annotations.iter().any(Option::is_some)
    }

    pub fn annotate(
        &mut self,
        context: &Context,
        annotation: usize,
        values: Numbers,
    ) -> Outcome<()> {
        self.annotations
            .resize(self.annotations.len().max(annotation + 1), None);
        self.annotations[annotation] = Some(Held::new(context, values.bytes(), values)?);
        Ok(())
    }
}

impl Tuples for Annotated {
    fn project(&self, columns: &[usize]) -> Self {
        Self {
            rows: self.rows.project(columns),
            annotations: self.annotations.clone(),
        }
    }

    fn without_weights(self) -> Self {
        Self::plain(self.rows.without_weights())
    }
}

impl Factor<Annotated> {
    /// Its tuples without the annotations.
    pub fn keys(&self) -> Factor<Rows> {
        Factor::new(self.rows.rows.clone(), self.vars.clone(), self.semantics)
    }
}

impl From<Factor<Rows>> for Factor<Annotated> {
    fn from(factor: Factor<Rows>) -> Self {
        Self::new(Annotated::plain(factor.rows), factor.vars, factor.semantics)
    }
}
