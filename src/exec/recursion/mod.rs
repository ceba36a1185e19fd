//! `QdagRecursionExec`: a recursive CTE as one loop, planned and indexed once.
//!
//! A `program` says what a round does. Its inputs become `table`s in common `codes`. Each of the
//! `rounds` sends `frame`s through a `pass`, and a `store` or some `groups` decide which rows go on.
//! A program that only asks what is reached runs in the frontier kernel instead (`reach`).

mod closure;
mod codes;
mod edges;
mod frame;
mod groups;
mod lookup;
mod meeting;
mod numbering;
mod operator;
mod output;
mod pass;
pub mod program;
mod reach;
mod rounds;
mod scatter;
mod store;
mod table;
mod term;

pub use operator::QdagRecursionExec;
