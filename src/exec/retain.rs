//! Keeping the inputs that do not change from one step of a recursive query to the next.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;
use parking_lot::Mutex;

use super::definition::{Definition, is_read_in_place};
use super::input::InputData;
use super::passing::{passes_through, with_extension};
use super::read::read;
use crate::engine::StepCache;
use crate::runtime::{Context, Lease};
use crate::table::{Builder, Columns, Resources, Scan, Snapshot, off_runtime};

/// Building a quadtree costs about as much as this many steps that read the rows as they are.
const STEPS_BEFORE_INDEXING: usize = 8;

/// It lasts as long as the recursive query's stream.
#[derive(Default)]
struct Retained {
    /// By operator and input.
    inputs: Mutex<HashMap<(u64, usize), Steady>>,
    /// By operator.
    decoded: Mutex<HashMap<u64, Arc<StepCache>>>,
}

/// What the operator's earlier steps have decoded, if it is in a recursive query and memory is not limited.
pub fn step_cache_of(definition: &Definition, task: &TaskContext) -> Option<Arc<StepCache>> {
    let is_limited = matches!(task.memory_pool().memory_limit(), MemoryLimit::Finite(_));
    let retained = task
        .session_config()
        .get_extension::<Retained>()
        .filter(|_| !is_limited)?;
    Some(Arc::clone(
        retained.decoded.lock().entry(definition.id).or_default(),
    ))
}

struct Steady {
    data: InputData,
    steps: usize,
    _lease: Option<Lease>,
}

/// Reads an input. One that is steady is read once, and becomes a quadtree if the steps go on.
pub async fn read_once(
    definition: &Definition,
    index: usize,
    input: &super::Input,
    task: &Arc<TaskContext>,
    context: &Context,
) -> Result<InputData> {
    let is_steady = definition.query.inputs[index].is_steady && input.tree().is_none();
    let Some(retained) = task
        .session_config()
        .get_extension::<Retained>()
        .filter(|_| is_steady)
    else {
        return read(&definition.query, index, input, task, context).await;
    };
    let known = retained.inputs.lock().remove(&(definition.id, index));
    let mut steady = match known {
        Some(steady) => steady,
        None => Steady {
            data: read(&definition.query, index, input, task, context).await?,
            steps: 0,
            _lease: None,
        },
    };
    steady.steps += 1;
    if steady.steps == STEPS_BEFORE_INDEXING {
        let (query, data) = (definition.query.clone(), steady.data.clone());
        let tree = off_runtime(move || {
            Ok(as_tree(&data, &query.inputs[index].keys)
                .filter(|scan| is_read_in_place(scan, &query, index)))
        })
        .await?;
        if let Some((lease, scan)) =
            tree.and_then(|scan| Some((context.lease(scan.snapshot.size_in_bytes()).ok()?, scan)))
        {
            steady = Steady {
                data: InputData::Tree(scan),
                _lease: Some(lease),
                ..steady
            };
        }
    }
    let data = steady.data.clone();
    retained
        .inputs
        .lock()
        .insert((definition.id, index), steady);
    Ok(data)
}

fn as_tree(data: &InputData, keys: &[Option<usize>]) -> Option<Scan> {
    let InputData::Batches {
        schema, batches, ..
    } = data
    else {
        return None;
    };
    let columns = Columns {
        schema: Arc::clone(schema),
        keys: keys.iter().flatten().copied().collect(),
    };
    let rows = Builder::new(Arc::new(columns), Resources::default()).with_batches(batches.clone());
    Some(Scan::whole(Arc::new(Snapshot::of(
        rows.and_then(Builder::finish).ok()?,
    ))))
}

/// Stands above a recursive query, and gives the operators in its steps a place to keep their inputs.
#[derive(Debug)]
pub struct QdagRetainExec {
    pub input: Arc<dyn ExecutionPlan>,
}

impl DisplayAs for QdagRetainExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("QdagRetainExec")
    }
}

impl ExecutionPlan for QdagRetainExec {
    passes_through!("QdagRetainExec");

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
        }))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let retained = Arc::new(Retained::default());
        let inner = with_extension(&task, Arc::clone(&retained));
        // The plan above may hold on to a stream that has ended.
        let release = futures::stream::poll_fn(move |_| {
            retained.inputs.lock().clear();
            retained.decoded.lock().clear();
            std::task::Poll::Ready(None)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            self.input.execute(partition, inner)?.chain(release),
        )))
    }
}
