//! Seeded rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, ListArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type};
use fastrand::Rng;

use super::family::{DAYS, Family, Size, TABLES};

impl Family {
    pub fn tables(&self, rng: &mut Rng) -> Vec<RecordBatch> {
        let one_type = rng.bool();
        let table = |table: usize| {
            let keys = match (self.size, table) {
                (_, table) if table == TABLES - 1 => self.few_rows(4, rng),
                (Size::Small, 1) if rng.u8(..4) == 0 => self.few_rows(rng.usize(..2), rng),
                (Size::Small, _) => self.few_rows(rng.usize(8..15), rng),
                (Size::Large, 3) => self.graph(34_000, rng),
                (Size::Large, _) => self.graph(rng.usize(1500..4000), rng),
            };
            let mut columns = Vec::new();
            for (name, values) in ["a", "b", "c"].into_iter().zip(keys) {
                let data_type = if one_type {
                    self.types[0]
                } else {
                    self.types[rng.usize(..self.types.len())]
                };
                // NULL is a hub too, in a large table.
                let (has_nulls, rarity) =
                    (rng.u8(..3) == 0, if values.len() > 100 { 200 } else { 5 });
                let text: StringArray = values
                    .iter()
                    .map(|value| Some(value).filter(|_| !has_nulls || rng.u8(..rarity) > 0))
                    .collect();
                let array = parse(&text, &data_type.parse().unwrap());
                columns.push((
                    name,
                    Arc::clone(&array),
                    array.logical_null_count() > 0 || rng.bool(),
                ));
            }
            let rows = columns[0].1.len();
            let lists = (0..rows as i32).map(|row| (row % 3 > 0).then_some([Some(row), None]));
            columns.push((
                "list",
                Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)),
                true,
            ));
            let numbers: Vec<i32> = (0..rows).map(|_| rng.i32(0..3)).collect();
            // The text of `n`, which is no number where that is 0.
            let digits: Vec<&str> = numbers
                .iter()
                .map(|&n| ["n/a", "1", "2"][n as usize])
                .collect();
            columns.push(("n", Arc::new(Int32Array::from(numbers)), false));
            columns.push(("digits", Arc::new(StringArray::from(digits)), false));
            let (amount_types, amounts) = self.amounts;
            for (name, types, values) in [
                ("m", amount_types, amounts),
                ("w", amount_types, amounts),
                ("at", &[self.time], DAYS),
            ] {
                let (has_nulls, data_type) = (rng.u8(..3) == 0, types[rng.usize(..types.len())]);
                let text: StringArray = (0..rows)
                    .map(|_| rng.choice(values).filter(|_| !has_nulls || rng.u8(..4) > 0))
                    .collect();
                let array = parse(&text, &data_type.parse().unwrap());
                columns.push((
                    name,
                    Arc::clone(&array),
                    array.null_count() > 0 || rng.bool(),
                ));
            }
            RecordBatch::try_from_iter_with_nullable(columns).unwrap()
        };
        (0..TABLES).map(table).collect()
    }

    /// One value is common, so that joins find matches.
    fn few_rows(&self, rows: usize, rng: &mut Rng) -> [Vec<String>; 3] {
        let mut value = || {
            self.values[if rng.u8(..4) == 0 {
                1
            } else {
                rng.usize(..self.values.len())
            }]
            .clone()
        };
        [(); 3].map(|()| (0..rows).map(|_| value()).collect())
    }

    /// Distinct pairs `(a, b)`: two hubs, links among the nodes that they reach, and a sparse rest.
    fn graph(&self, rows: usize, rng: &mut Rng) -> [Vec<String>; 3] {
        let nodes = rows as u32 / 2;
        let mut pairs: BTreeSet<(u32, u32)> = (1..90)
            .flat_map(|node| [(0, node), (1, node + 1)])
            .collect();
        pairs.extend((0..250).map(|_| (rng.u32(..90), rng.u32(..90))));
        while pairs.len() < rows {
            pairs.insert((rng.u32(..nodes), rng.u32(..nodes)));
        }
        let mut rows: Vec<[u32; 3]> = pairs
            .into_iter()
            .map(|(a, b)| [a, b, rng.u32(..nodes)])
            .collect();
        rng.shuffle(&mut rows);
        [0, 1, 2].map(|column| {
            rows.iter()
                .map(|row| (self.spelling)(row[column]))
                .collect()
        })
    }
}

fn parse(text: &StringArray, data_type: &DataType) -> ArrayRef {
    let step = match data_type {
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Dictionary(_, values) => DataType::clone(values),
        DataType::Float16 => DataType::Float32,
        other => other.clone(),
    };
    cast(&cast(text, &step).unwrap(), data_type).unwrap()
}
