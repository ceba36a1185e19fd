//! The program of a transitive closure, for a caller that has no SQL.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::QdagRecursionExec;
use super::program::{Join, Keep, Link, Output, Pass, Program, Reach, Stage, Yields};
use crate::exec::PhysicalPlan;

impl QdagRecursionExec {
    /// The pairs that one or more `edges` link. Those have two columns, whose values fit `vertex`.
    pub fn closure(edges: PhysicalPlan, vertex: &DataType) -> Self {
        let [source, end, first_source, first_end, target] = [0, 1, 2, 3, 4];
        let link = |column, register| Link { column, register };
        let start = Join::with_all_rows(0, vec![link(0, first_source), link(1, first_end)]);
        let step = Join {
            keys: vec![link(0, end)],
            ..Join::with_all_rows(0, vec![link(1, target)])
        };
        let program = Program {
            name: "closure".to_owned(),
            shortcuts: vec!["searches the graph".to_owned()],
            types: vec![vertex.clone(); 5],
            domains: [0, 1, 0, 1, 1].map(Some).into(),
            columns: vec![source, end],
            start: Pass {
                stages: vec![Stage::Join(start)],
                results: vec![first_source, first_end],
            },
            step: Pass {
                stages: vec![Stage::Join(step)],
                results: vec![source, target],
            },
            keep: Keep::First {
                key: vec![source, end],
                measure: None,
                is_per_round: false,
            },
            plain: None,
            goal: None,
            merges_zeros: true,
            most_rounds: None,
            reach: Some(Reach {
                vertex: end,
                has_gate: false,
                tells_rounds: false,
                source: vec![source],
                counter: None,
                last_round: u32::MAX,
                yields: Yields::Rows,
            }),
            output: Output {
                columns: vec![source, end],
                ..Output::default()
            },
        };
        let fields = ["source", "end"].map(|name| Field::new(name, vertex.clone(), true));
        Self::new(
            Arc::new(program),
            &[edges],
            Arc::new(Schema::new(fields.to_vec())),
        )
    }
}
