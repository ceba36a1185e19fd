//! DataFusion's memory pool, as the kernels see it.

use std::sync::Arc;

use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, exec_datafusion_err};
use datafusion::execution::memory_pool::{self, MemoryConsumer, MemoryLimit, MemoryReservation};

use crate::runtime::{Halt, MemoryPool};

#[derive(Debug)]
pub struct Reservation {
    pool: Arc<dyn memory_pool::MemoryPool>,
    reservation: MemoryReservation,
}

impl Reservation {
    pub fn register(pool: &Arc<dyn memory_pool::MemoryPool>) -> Self {
        Self {
            pool: Arc::clone(pool),
            reservation: MemoryConsumer::new("QdagJoinExec").register(pool),
        }
    }
}

impl MemoryPool for Reservation {
    fn grow(&self, bytes: usize) -> Result<(), String> {
        self.reservation
            .try_grow(bytes)
            .map_err(|error| match error {
                DataFusionError::ResourcesExhausted(message) => message,
                other => other.to_string(),
            })
    }

    fn shrink(&self, bytes: usize) {
        self.reservation.shrink(bytes);
    }

    fn available(&self) -> Option<usize> {
        match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) => Some(limit.saturating_sub(self.pool.reserved())),
            MemoryLimit::Infinite | MemoryLimit::Unknown => None,
        }
    }
}

impl From<Halt> for DataFusionError {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Cancelled => exec_datafusion_err!("the query was cancelled"),
            Halt::Failed(error) => match error.downcast() {
                Ok(error) => Arc::try_unwrap(error).unwrap_or_else(Self::Shared),
                Err(other) => match other.downcast_ref::<ArrowError>() {
                    Some(error) => exec_datafusion_err!("{error}"),
                    None => exec_datafusion_err!("an expression failed"),
                },
            },
            Halt::OutOfMemory(message) => Self::ResourcesExhausted(message),
            Halt::GaveUp => Self::ResourcesExhausted(
                "QdagJoinExec has too little memory to be of use".to_owned(),
            ),
            Halt::TooManyRows => Self::ResourcesExhausted(
                "an input or subquery of QdagJoinExec has more rows than it can number".to_owned(),
            ),
        }
    }
}
