//! The types and values that a seed gives to a schema.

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
    // An average has four more places, so each of these fits in one but a sum of them does not.
    (
        &["Decimal128(38, 18)"],
        &[
            "-1",
            "0",
            "1.5",
            "5000000000000",
            "8507059173023461.6",
            "9999999999999999",
        ],
    ),
    (
        &["Decimal128(38, 36)", "Decimal128(38, 34)"],
        &["-0.9", "0", "0.25", "0.5", "0.99"],
    ),
    (
        &["Decimal64(18, 0)", "Decimal128(28, 0)", "Decimal256(76, 0)"],
        &["-1", "0", "1", "2", "99999999999999"],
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
pub const DAYS: &[&str] = &[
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
    pub spelling: Spelling,
    pub amounts: (&'static [&'static str], &'static [&'static str]),
    pub sums_exactly: bool,
    /// An average of integers sums floats, and one of decimals does not.
    pub averages_exactly: bool,
    /// Whether the keys are integers whose sums are exact, also as floats.
    pub has_integer_keys: bool,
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
        let sums_exactly = amounts < EXACT_AMOUNTS;
        let has_integer_keys =
            types[0].starts_with("Int") && values.iter().all(|value| value.parse::<i32>().is_ok());
        Self {
            size,
            types,
            values,
            spelling,
            has_nans,
            amounts: AMOUNTS[amounts],
            sums_exactly,
            averages_exactly: sums_exactly || AMOUNTS[amounts].0[0].starts_with("Decimal"),
            has_integer_keys,
            time,
        }
    }
}
