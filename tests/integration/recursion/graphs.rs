//! Seeded graphs: the edges `e(s, d, w, f, t, k)` and the nodes `n(id, x)`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Cycles,
    Hubs,
    Chain,
    Acyclic,
    /// Enough for all threads, and for sources to share their searches.
    Large,
}

#[derive(Debug)]
pub struct Graph {
    pub shape: Shape,
    pub nodes: i64,
    pub id_type: DataType,
    /// Between the ids of two nodes.
    gap: i64,
    has_nulls: bool,
    /// Whether weights may be negative, huge, infinite or NaN.
    pub is_wild: bool,
}

impl Graph {
    pub fn new(rng: &mut Rng) -> Self {
        use Shape::*;
        let shape = rng
            .choice([
                Cycles, Cycles, Cycles, Hubs, Hubs, Chain, Acyclic, Acyclic, Large,
            ])
            .unwrap();
        let types = [
            DataType::Int64,
            DataType::Int64,
            DataType::Int32,
            DataType::Utf8,
            DataType::Utf8View,
        ];
        Self {
            shape,
            nodes: match shape {
                Cycles => rng.i64(2..10),
                Hubs | Acyclic => rng.i64(8..24),
                Chain => rng.i64(20..70),
                Large => rng.i64(150..300),
            },
            id_type: rng.choice(types).unwrap(),
            gap: rng.choice([1, 1, 1_000_003]).unwrap(),
            has_nulls: rng.u8(..3) == 0,
            is_wild: rng.u8(..3) == 0,
        }
    }

    /// A node as a constant. It may not exist.
    pub fn node(&self, rng: &mut Rng) -> String {
        let id = rng.i64(0..=self.nodes.min(12)) * self.gap;
        match self.id_type {
            DataType::Int32 if rng.bool() => format!("{id}::INT"),
            DataType::Int32 | DataType::Int64 => id.to_string(),
            _ => format!("'{id}'"),
        }
    }

    fn maybe<T>(&self, rng: &mut Rng, value: T) -> Option<T> {
        (!self.has_nulls || rng.u8(..12) > 0).then_some(value)
    }

    fn ids(&self, rng: &mut Rng, nodes: impl Iterator<Item = i64>) -> ArrayRef {
        let ids: Int64Array = nodes.map(|node| self.maybe(rng, node * self.gap)).collect();
        cast(&ids, &self.id_type).unwrap()
    }

    pub fn edges(&self, rng: &mut Rng) -> RecordBatch {
        let nodes = self.nodes;
        let count = match self.shape {
            Shape::Chain => nodes + 2,
            Shape::Large => 4 * nodes,
            _ => rng.i64(nodes..=2 * nodes),
        };
        let edge = |at: i64| match (self.shape, rng.i64(0..nodes), rng.i64(0..nodes)) {
            (Shape::Chain, ..) if at < nodes => (at, at + 1),
            (Shape::Hubs, a, b) if at % 3 > 0 => [(a % 2, b), (a, b % 2)][at as usize % 2],
            (Shape::Acyclic, a, b) => (a.min(b), a.max(b) + 1),
            (_, a, b) => (a, b),
        };
        let mut ends: Vec<(i64, i64)> = (0..count).map(edge).collect();
        ends.extend_from_within(..rng.usize(..3));
        let mut integers = |usual: std::ops::Range<i64>, wild: &[i64]| -> ArrayRef {
            let mut one = |_| {
                let value = if self.is_wild && rng.u8(..8) == 0 {
                    *rng.choice(wild).unwrap()
                } else {
                    rng.i64(usual.clone())
                };
                self.maybe(rng, value)
            };
            Arc::new(ends.iter().map(&mut one).collect::<Int64Array>())
        };
        let (weights, times) = (
            integers(1..6, &[0, -1, -4, i64::MAX - 3, i64::MIN / 2]),
            integers(0..12, &[-1]),
        );
        // Their sums and products are exact.
        let share = |_| {
            let shares = if self.is_wild && rng.u8(..8) == 0 {
                [-0.5, 2.0, f64::NAN, f64::INFINITY]
            } else {
                [0.25, 0.5, 0.5, 1.0]
            };
            let share = rng.choice(shares).unwrap();
            self.maybe(rng, share)
        };
        let shares: Float64Array = ends.iter().map(share).collect();
        let kinds: StringArray = ends.iter().map(|_| rng.choice(["a", "a", "b"])).collect();
        let columns: [(_, ArrayRef); 6] = [
            ("s", self.ids(rng, ends.iter().map(|edge| edge.0))),
            ("d", self.ids(rng, ends.iter().map(|edge| edge.1))),
            ("w", weights),
            ("f", Arc::new(shares)),
            ("t", times),
            ("k", Arc::new(kinds)),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    }

    pub fn vertices(&self, rng: &mut Rng) -> RecordBatch {
        let nodes: Vec<i64> = (0..self.nodes)
            .chain([1])
            .filter(|_| rng.u8(..8) > 0)
            .collect();
        let marks: Int64Array = nodes.iter().map(|_| rng.i64(0..5)).collect();
        RecordBatch::try_from_iter([
            ("id", self.ids(rng, nodes.into_iter())),
            ("x", Arc::new(marks)),
        ])
        .unwrap()
    }
}
