//! Recursive CTEs in the operator.

mod cases;
mod graphs;
mod queries;
mod random;
