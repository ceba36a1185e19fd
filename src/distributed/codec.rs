//! This crate's physical nodes on the wire.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{
    DataFusionError, Result, exec_datafusion_err, exec_err, not_impl_datafusion_err, not_impl_err,
};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::files::DataFolder;
use super::stage::{QdagTaskExec, Reporter};
use crate::exec::QdagJoinExec;
use crate::exec::recursion::QdagRecursionExec;
use crate::exec::recursion::program::Program;
use crate::exec::{Definition, Input, Query};
use crate::table::encoding::ValueSet;
use crate::table::{FileVersion, QuadtreeScanExec, Scan};

/// The coordinator and its workers must be of one release, as codes and plans may change.
const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Carries joins and scans of `.qdag` files in a serialized plan: the formula, each file's
/// path and checksum, and the cells of the task. No table data is sent.
///
/// ```
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion_distributed::DistributedExt;
/// use datafusion_qdag::distributed::QdagCodec;
///
/// let builder = SessionStateBuilder::new().with_distributed_user_codec(QdagCodec::new());
/// ```
#[derive(Clone, Debug, Default)]
pub struct QdagCodec {
    folder: Option<Arc<DataFolder>>,
    pub(super) reporter: Reporter,
}

impl QdagCodec {
    /// A codec for a coordinator. It encodes, and opens no file.
    pub fn new() -> Self {
        Self::default()
    }

    /// A codec for a worker. It opens the files that a plan names, but only within `folder`.
    pub fn with_data_dir(folder: impl AsRef<Path>) -> Result<Self> {
        Ok(Self {
            folder: Some(Arc::new(DataFolder::new(folder.as_ref())?)),
            ..Self::default()
        })
    }

    fn open(&self, scan: WireScan) -> Result<Scan> {
        let Some(folder) = &self.folder else {
            return exec_err!("this QdagCodec has no data folder to open tables in");
        };
        Ok(Scan {
            snapshot: folder.find(&scan.file)?,
            projection: scan.projection,
            filters: scan.filters,
        })
    }
}

#[derive(Serialize, Deserialize)]
enum WireNode {
    Task,
    Scan {
        scan: WireScan,
        limit: Option<usize>,
        partitions: usize,
        task: (usize, usize),
    },
    /// An input without a scan is the next child.
    Join {
        definition: Box<Definition>,
        inputs: Vec<Option<WireScan>>,
        schema: Vec<u8>,
        partitions: usize,
    },
    Recursion {
        program: Box<Program>,
        inputs: Vec<WireScan>,
        schema: Vec<u8>,
    },
}

#[derive(Serialize, Deserialize)]
struct WireScan {
    file: FileVersion,
    projection: Vec<usize>,
    filters: Vec<(usize, ValueSet)>,
}

impl WireScan {
    fn of(scan: &Scan) -> Result<Self> {
        let file = scan.snapshot.file().cloned().ok_or_else(|| {
            not_impl_datafusion_err!("only a table in a .qdag file can be sent to a worker")
        })?;
        Ok(Self {
            file,
            projection: scan.projection.clone(),
            filters: scan.filters.clone(),
        })
    }
}

fn malformed(error: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("a qdag plan node is malformed: {error}")
}

fn schema_of(bytes: &[u8]) -> Result<Arc<Schema>> {
    let message = protobuf::Schema::decode(bytes).map_err(malformed)?;
    Ok(Arc::new(Schema::try_from(&message)?))
}

fn encode(node: &Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
    let partitions = node.output_partitioning().partition_count();
    let schema =
        || Result::<_>::Ok(protobuf::Schema::try_from(node.schema().as_ref())?.encode_to_vec());
    let wire = if node.is::<QdagTaskExec>() {
        WireNode::Task
    } else if let Some(exec) = node.downcast_ref::<QuadtreeScanExec>() {
        WireNode::Scan {
            scan: WireScan::of(&exec.scan)?,
            limit: exec.limit,
            partitions,
            task: exec.task,
        }
    } else if let Some(join) = node.downcast_ref::<QdagJoinExec>() {
        let inputs = join
            .inputs
            .iter()
            .map(|input| input.tree().map(WireScan::of).transpose());

        WireNode::Join {
            definition: Box::new(join.definition.clone()),
            inputs: inputs.collect::<Result<_>>()?,
            schema: schema()?,
            partitions,
        }
    } else if let Some(recursion) = node
        .downcast_ref::<QdagRecursionExec>()
        .filter(|_| node.children().is_empty())
    {
        WireNode::Recursion {
            program: Box::new(Program::clone(&recursion.program)),
            inputs: recursion
                .inputs
                .iter()
                .filter_map(Input::tree)
                .map(WireScan::of)
                .collect::<Result<_>>()?,
            schema: schema()?,
        }
    } else {
        return not_impl_err!("{} is no qdag node", node.name());
    };
    serde_json::to_vec(&(RELEASE, wire)).map_err(malformed)
}

/// Whether a worker would decode a node as it is. It may nest too deeply, hold a constant that has
/// no exact encoding, or call a function that is not DataFusion's own.
pub(super) fn can_carry(node: &Arc<dyn ExecutionPlan>) -> bool {
    let decode = |bytes: Vec<u8>| serde_json::from_value(serde_json::from_slice(&bytes).ok()?).ok();
    let leaves = |query: &Query| {
        let mut called = Vec::new();
        let mut constants = Vec::new();
        let aggregates = query.expressions.iter().filter(|own| own.is_aggregate());
        let aggregates: Vec<Expr> = aggregates.map(|own| own.expr.clone()).collect();
        for expression in query.expressions.iter().chain(&query.pruning.having).chain(
            query
                .pruning
                .best
                .iter()
                .flat_map(|best| &best.order)
                .map(|key| &key.value),
        ) {
            let _ = expression.expr.apply(|expr| {
                called.extend(if let Expr::ScalarFunction(call) = expr {
                    Some(Arc::clone(&call.func))
                } else {
                    None
                });
                constants.extend(expr.as_literal().cloned());
                Ok(TreeNodeRecursion::Continue)
            });
        }
        (called, constants, aggregates)
    };
    match (
        encode(node).ok().and_then(decode),
        node.downcast_ref::<QdagJoinExec>(),
    ) {
        (Some((_, WireNode::Join { definition, .. })), Some(join)) => {
            leaves(&definition.query) == leaves(&join.definition.query)
        }
        (Some((_, WireNode::Recursion { program, .. })), _) => node
            .downcast_ref::<QdagRecursionExec>()
            .is_some_and(|own| *own.program == *program),
        (decoded, _) => Option::<(String, WireNode)>::is_some(&decoded),
    }
}

impl PhysicalExtensionCodec for QdagCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        buffer.extend(encode(&node)?);
        Ok(())
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        children: &[Arc<dyn ExecutionPlan>],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (release, wire): (String, serde_json::Value) =
            serde_json::from_slice(buffer).map_err(malformed)?;
        if release != RELEASE {
            return exec_err!(
                "the coordinator runs datafusion-qdag {release}, but the worker runs {RELEASE}"
            );
        }
        let mut children = children.iter().cloned();
        let mut child = || {
            children
                .next()
                .ok_or_else(|| malformed("a child is missing"))
        };
        Ok(match serde_json::from_value(wire).map_err(malformed)? {
            WireNode::Task => Arc::new(QdagTaskExec::new(child()?, self.reporter.clone())),
            WireNode::Scan {
                scan,
                limit,
                partitions,
                task,
            } => Arc::new(QuadtreeScanExec::try_new(
                self.open(scan)?,
                limit,
                partitions,
                task,
            )?),
            WireNode::Join {
                definition,
                inputs,
                schema,
                partitions,
            } => {
                let inputs = inputs.into_iter().map(|scan| {
                    scan.map_or_else(
                        || child().map(Input::Plan),
                        |scan| self.open(scan).map(Input::Tree),
                    )
                });

                Arc::new(QdagJoinExec::new(
                    *definition,
                    inputs.collect::<Result<_>>()?,
                    schema_of(&schema)?,
                    partitions,
                ))
            }
            WireNode::Recursion {
                program,
                inputs,
                schema,
            } => {
                let inputs = inputs
                    .into_iter()
                    .map(|scan| self.open(scan).map(Input::Tree));
                Arc::new(QdagRecursionExec::with_inputs(
                    program.into(),
                    inputs.collect::<Result<_>>()?,
                    schema_of(&schema)?,
                ))
            }
        })
    }
}
