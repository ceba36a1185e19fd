//! Every cost that a choice is made by.
//!
//! The unit is one value probed by the row kernel. Each cost is for one of what its comment names.
//! They are rough, and only their ratios matter. After changing one, run the benchmarks of `docs/performance.md`.

// Reading inputs.
/// A tuple that is decoded from a quadtree, or encoded.
pub const LOAD: f64 = 10.0;
/// A number, and a text, that is given its code.
pub const ENCODE_NUMBER: f64 = 3.0;
pub const ENCODE_TEXT: f64 = 30.0;

// The walk.
/// A tuple that the row kernel would decode, sort into a row and visit.
pub const TUPLE_IN_ROWS: f64 = 80.0;
/// A cell of the walk: its cube, and finding its nodes.
pub const WALK_CELL: f64 = 24.0;

// The row kernel.
/// A tuple of a pass over one relation.
pub const PASS: f64 = 4.0;
/// A join that is planned and started as one term of a difference.
pub const JOIN: f64 = 2e5;
/// A level that is opened for one binding.
pub const OPEN: f64 = 100.0;
/// A row of a trie that is fetched.
pub const ROW: f64 = 20.0;
/// A tuple that is sorted into a trie.
pub const SORT: f64 = 20.0;
/// A value that is marked, or whose weight is added.
pub const SUM: f64 = 4.0;
/// The share of a cost that is left when bit matrices bear it.
pub const SHARE_IN_MATRICES: f64 = 0.05;
/// Likewise, when the values to be counted are a stretch of one row.
pub const SHARE_IN_ONE_RANGE: f64 = 0.1;

// The pipeline.
/// A tuple that is sorted into an index.
pub const INDEX: f64 = 25.0;
/// A tuple whose first key is looked up.
pub const LOOKUP: f64 = 5.0;
/// A binary search, for a further key or for an end of a band.
pub const SEARCH: f64 = 12.0;
/// A tuple whose band is searched far from that of the tuple before.
pub const SCATTER: f64 = 24.0;
/// A tuple that a visit makes.
pub const PAIR: f64 = 3.0;
/// A tuple that is added to its group.
pub const GROUP: f64 = 2.0;

// DataFusion's own plan.
/// A row that a hash join builds from or probes with.
pub const HASH_ROW: f64 = 8.0;
/// A row that a join makes, or that an operator lists with columns other than its keys.
pub const ARROW_ROW: f64 = 14.0;
/// A value that a scan of a quadtree puts into an Arrow array.
pub const SCAN_VALUE: f64 = 12.0;
/// How many times cheaper the operator must be, as both costs are rough.
pub const MARGIN: f64 = 1.2;

// Whole plans.
/// Up to this, comparing many orders takes longer than a better one would save.
pub const SLIGHT_SEARCH: f64 = 2e5;
/// Up to this, starting a second stream takes longer than it saves.
pub const QUICK_LISTING: f64 = 3e7;
