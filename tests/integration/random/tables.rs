//! Seeded schemas and data.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, ListArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type};
use fastrand::Rng;

const INTEGERS: &[&str] = &["Int64", "Int32", "Int16", "Int8", "UInt8", "UInt32"];

/// Types that can be joined with each other, and values for them. One that a type cannot hold becomes NULL.
const FAMILIES: &[(&[&str], &[&str])] = &[
    (&["Int64"], &["0", "1", "2", "3", "4"]),
    (INTEGERS, &["0", "1", "2", "3", "100"]),
    (INTEGERS, &["-128", "-1", "0", "127", "70000"]),
    (
        &["Int64"],
        &[
            "-9223372036854775808",
            "-1",
            "0",
            "4294967296",
            "9223372036854775807",
        ],
    ),
    (
        &["Int64", "Int32"],
        &["1000000", "1000001", "1000003", "2000000000", "5"],
    ),
    (
        &["UInt64", "UInt64", "Int64", "UInt16"],
        &["0", "1", "7", "9223372036854775808", "18446744073709551615"],
    ),
    (&["Boolean"], &["true", "false"]),
    (
        &["Date32", "Date32", "Date64"],
        &["1969-12-31", "1970-01-01", "2024-02-29", "2024-03-01"],
    ),
    (
        &["Time64(ns)", "Time64(ns)", "Time32(s)"],
        &["00:00:00", "12:30:00", "12:30:01", "23:59:59"],
    ),
    (
        &["Timestamp(ns)", "Timestamp(ns)", "Timestamp(ms)"],
        &[
            "1960-01-01T00:00:00",
            "2024-01-01T00:00:00",
            "2024-01-01T00:00:01",
            "2200-01-01T00:00:00",
        ],
    ),
    (
        &["Timestamp(us, \"+02:00\")"],
        &[
            "1960-01-01T00:00:00",
            "2024-01-01T00:00:00",
            "2024-01-01T00:00:01",
        ],
    ),
    (
        &[
            "Decimal128(10, 2)",
            "Decimal128(10, 2)",
            "Decimal128(30, 4)",
        ],
        &["-1.50", "0", "0.01", "1.5", "99999999.99"],
    ),
    (
        &["Decimal256(50, 1)"],
        &[
            "-1000000000000000000000000000000000000000000",
            "-0.1",
            "0",
            "256",
        ],
    ),
    (&["Decimal64(12, 2)"], &["-1.50", "0", "0.01", "1.5"]),
    (
        &["Float64", "Float64", "Float32"],
        &["-0.0", "0.0", "NaN", "-inf", "1.5", "-2.5"],
    ),
    (
        &["Utf8", "Utf8View", "LargeUtf8"],
        &["", "a", "ab", "B", "é", "a string longer than twelve bytes"],
    ),
    (
        &[
            "Dictionary(Int8, Utf8)",
            "Dictionary(Int32, Utf8)",
            "Utf8View",
        ],
        &["007", "7", "x", "y"],
    ),
    (
        &["Dictionary(UInt16, Int64)", "Int64"],
        &["-5", "0", "1", "9000000000"],
    ),
    (
        &["Binary", "BinaryView", "LargeBinary"],
        &["", "a", "aa", "ÿ"],
    ),
    (&["FixedSizeBinary(2)"], &["aa", "ab", "é", "zz"]),
];

/// Types for large tables, and how each spells the id of a node.
const LARGE_FAMILIES: &[(&[&str], Spelling)] = &[
    (&["Int64", "Int32", "UInt32"], |id| id.to_string()),
    (&["Int64"], |id| {
        (i64::from(id) * 1_000_000_007 - 5_000_000_000).to_string()
    }),
    (&["Utf8View", "Utf8", "Dictionary(Int32, Utf8)"], |id| {
        format!("the node numbered {id}")
    }),
    (&["Int32"], |id| id.to_string()),
    (&["Decimal128(12, 2)"], |id| format!("{id}.25")),
];

/// Types and values of the amounts `m` and `w`. Sums of those that come first are exact in any order, also as floats.
const AMOUNTS: &[(&[&str], &[&str])] = &[
    (&["Int64"], SMALL),
    (&["Int32"], SMALL),
    (&["Int8", "Int16", "Int32"], SMALL),
    (
        &["UInt8", "UInt16", "UInt32", "UInt64"],
        &["0", "1", "2", "3", "5"],
    ),
    (&["Float64"], QUARTERS),
    (&["Float32", "Float32", "Float16"], QUARTERS),
    (&["Float64", "Int64", "Float32"], SMALL),
    (
        &[
            "Decimal128(10, 2)",
            "Decimal128(10, 2)",
            "Decimal128(20, 3)",
        ],
        QUARTERS,
    ),
    (
        &["Decimal32(6, 2)", "Decimal64(12, 2)", "Decimal256(40, 2)"],
        QUARTERS,
    ),
    (
        &["Float64", "Float32"],
        &["-0.0", "0.0", "1", "-2.5", "2", "2", "inf"],
    ),
    (&["Float64"], &["NaN", "0.0", "1", "-2.5", "2", "2"]),
    (
        &["Int8", "Int8", "UInt8"],
        &["-128", "-1", "0", "1", "2", "127"],
    ),
    (
        &["Int32"],
        &["-2147483648", "-1", "0", "1", "2", "2147483647"],
    ),
    (
        &["Int64"],
        &[
            "-9223372036854775808",
            "-1",
            "0",
            "1",
            "2",
            "9223372036854775807",
        ],
    ),
    (
        &["UInt64"],
        &["0", "1", "2", "9223372036854775808", "18446744073709551615"],
    ),
    (
        &["Decimal128(38, 0)"],
        &[
            "-1",
            "0",
            "1",
            "2",
            "90000000000000000000000000000000000000",
        ],
    ),
];
const EXACT_AMOUNTS: usize = 12;
const SMALL: &[&str] = &["-3", "-1", "0", "1", "1", "2", "3"];
const QUARTERS: &[&str] = &["-2.5", "-1", "0", "0.25", "1", "2", "2.5"];

const TIMES: &[&str] = &[
    "Timestamp(ns)",
    "Timestamp(s)",
    "Date32",
    "Timestamp(us, \"+01:00\")",
    "Date64",
    "Timestamp(ms)",
];
const DAYS: &[&str] = &[
    "1969-12-31",
    "2024-01-30",
    "2024-01-31",
    "2024-02-01",
    "2024-02-29",
    "2024-03-01",
];

type Spelling = fn(u32) -> String;

/// The last is tiny, so that wide joins stay small.
pub const TABLES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// A dozen rows of awkward values.
    Small,
    /// Graphs with hubs. They reach parallel builds, several cells, and rows longer than a word.
    Large,
}

/// The types and values of a schema's columns: the keys `a`, `b` and `c`, two amounts, and the time `at`.
pub struct Family {
    pub size: Size,
    pub types: &'static [&'static str],
    /// All values of small tables, and the commonest of large ones.
    pub values: Vec<String>,
    spelling: Spelling,
    amounts: (&'static [&'static str], &'static [&'static str]),
    pub sums_exactly: bool,
    /// Whether a key or an amount can be NaN, or become one.
    pub has_nans: bool,
    pub time: &'static str,
}

impl Family {
    pub fn new(seed: u64, size: Size) -> Self {
        let (types, spelling) = LARGE_FAMILIES[seed as usize % LARGE_FAMILIES.len()];
        let (types, values) = match (size, FAMILIES[seed as usize % FAMILIES.len()]) {
            (Size::Large, _) => (types, [0, 1, 2, 40, 900].map(spelling).to_vec()),
            (Size::Small, (types, values)) => (
                types,
                values.iter().map(|&value| value.to_owned()).collect(),
            ),
        };
        let mut rng = Rng::with_seed(!seed);
        let (amounts, time) = (rng.usize(..AMOUNTS.len()), TIMES[rng.usize(..TIMES.len())]);
        let has_nans = values.iter().any(|value| value == "NaN")
            || AMOUNTS[amounts]
                .1
                .iter()
                .any(|value| ["NaN", "inf"].contains(value));
        Self {
            size,
            types,
            values,
            spelling,
            has_nans,
            amounts: AMOUNTS[amounts],
            sums_exactly: amounts < EXACT_AMOUNTS,
            time,
        }
    }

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
            columns.push((
                "n",
                Arc::new(Int32Array::from_iter_values(
                    (0..rows).map(|_| rng.i32(0..3)),
                )),
                false,
            ));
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
