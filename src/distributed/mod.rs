//! Joins and scans of `.qdag` files, spread over worker processes by `datafusion-distributed`.
//!
//! Cells of a join's output grid are independent. Each worker maps the same files and is
//! given some cells, so no intermediate result crosses the network.
//!
//! ```no_run
//! use datafusion::execution::SessionStateBuilder;
//! use datafusion_qdag::distributed::{Cluster, ClusterExt};
//!
//! let cluster = Cluster::new(["http://127.0.0.1:7001", "http://127.0.0.1:7002"])?;
//! let state = SessionStateBuilder::new().with_default_features().with_qdag_cluster(cluster).build();
//! # Ok::<(), datafusion::error::DataFusionError>(())
//! ```

mod causes;
mod channel;
mod cluster;
mod codec;
mod files;
mod link;
mod seats;
mod spread;
mod stage;
mod task;
mod tls;
mod token;
mod worker;

pub use cluster::{Cluster, ClusterExt};
pub use codec::QdagCodec;
pub use worker::Worker;
