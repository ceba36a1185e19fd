//! Recursive CTEs in the operator.

mod cases;
mod graphs;
mod meeting;
mod queries;
mod random;
