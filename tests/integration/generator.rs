//! Seeded schemas, data and queries.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, ListArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type};
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use datafusion_qdag::QuadtreeTable;
use fastrand::Rng;

const INTEGERS: &[&str] = &["Int64", "Int32", "Int16", "Int8", "UInt8", "UInt32"];

/// Types that can be joined with each other, and values for them. One that a type cannot hold becomes NULL.
const FAMILIES: &[(&[&str], &[&str])] = &[
    (&["Int64"], &["0", "1", "2", "3", "4"]),
    (INTEGERS, &["0", "1", "2", "3", "100"]),
    (INTEGERS, &["-128", "-1", "0", "127", "70000"]),
    (&["Int64"], &["-9223372036854775808", "-1", "0", "4294967296", "9223372036854775807"]),
    (&["Int64", "Int32"], &["1000000", "1000001", "1000003", "2000000000", "5"]),
    (&["UInt64", "UInt64", "Int64", "UInt16"], &["0", "1", "7", "9223372036854775808", "18446744073709551615"]),
    (&["Boolean"], &["true", "false"]),
    (&["Date32", "Date32", "Date64"], &["1969-12-31", "1970-01-01", "2024-02-29", "2024-03-01"]),
    (&["Time64(ns)", "Time64(ns)", "Time32(s)"], &["00:00:00", "12:30:00", "12:30:01", "23:59:59"]),
    (
        &["Timestamp(ns)", "Timestamp(ns)", "Timestamp(ms)"],
        &["1960-01-01T00:00:00", "2024-01-01T00:00:00", "2024-01-01T00:00:01", "2200-01-01T00:00:00"],
    ),
    (&["Timestamp(us, \"+02:00\")"], &["1960-01-01T00:00:00", "2024-01-01T00:00:00", "2024-01-01T00:00:01"]),
    (&["Decimal128(10, 2)", "Decimal128(10, 2)", "Decimal128(30, 4)"], &["-1.50", "0", "0.01", "1.5", "99999999.99"]),
    (&["Decimal256(50, 1)"], &["-1000000000000000000000000000000000000000000", "-0.1", "0", "256"]),
    (&["Decimal64(12, 2)"], &["-1.50", "0", "0.01", "1.5"]),
    (&["Float64", "Float64", "Float32"], &["-0.0", "0.0", "NaN", "-inf", "1.5", "-2.5"]),
    (&["Utf8", "Utf8View", "LargeUtf8"], &["", "a", "ab", "B", "é", "a string longer than twelve bytes"]),
    (&["Dictionary(Int8, Utf8)", "Dictionary(Int32, Utf8)", "Utf8View"], &["007", "7", "x", "y"]),
    (&["Dictionary(UInt16, Int64)", "Int64"], &["-5", "0", "1", "9000000000"]),
    (&["Binary", "BinaryView", "LargeBinary"], &["", "a", "aa", "ÿ"]),
    (&["FixedSizeBinary(2)"], &["aa", "ab", "é", "zz"]),
];

/// The last is tiny, so that wide joins stay small.
const TABLES: usize = 5;
const COMPARISONS: [&str; 6] = ["<", "<=", "<>", ">", ">=", "="];

pub struct Generator {
    pub rng: Rng,
    types: &'static [&'static str],
    values: &'static [&'static str],
    aliases: usize,
    pub views: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let (types, values) = FAMILIES[seed as usize % FAMILIES.len()];
        Self { rng: Rng::with_seed(seed), types, values, aliases: 0, views: 0 }
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.rng.u8(..chances) == 0
    }

    fn any<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())].clone()
    }

    /// Registers the same rows in both sessions: as memory tables in `reference`, and as
    /// quadtrees, memory tables or a mix in `subject`. The key columns are `a`, `b` and `c`.
    pub fn register_tables(&mut self, reference: &SessionContext, subject: &SessionContext) {
        let (quadtrees, one_type) = (self.any(&[0, 2, TABLES, TABLES]), self.rng.bool());
        for table in 0..TABLES {
            let rows = match table {
                1 if self.one_in(4) => self.rng.usize(..2),
                _ if table == TABLES - 1 => 4,
                _ => self.rng.usize(8..15),
            };
            let mut columns = Vec::new();
            for name in ["a", "b", "c"] {
                let (data_type, has_nulls) =
                    (if one_type { self.types[0] } else { self.any(self.types) }, self.one_in(3));
                let text: StringArray =
                    (0..rows).map(|_| (!has_nulls || !self.one_in(5)).then(|| self.value())).collect();
                let array = parse(&text, &data_type.parse().unwrap());
                columns.push((name, Arc::clone(&array), array.logical_null_count() > 0 || self.rng.bool()));
            }
            let lists = (0..rows as i32).map(|row| (row % 3 > 0).then_some([Some(row), None]));
            columns.push(("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)), true));
            columns.push(("n", Arc::new(Int32Array::from_iter_values((0..rows).map(|_| self.rng.i32(0..3)))), false));
            let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
            let parts = vec![batch.slice(0, rows / 2), batch.slice(rows / 2, rows - rows / 2)];

            let plain = Arc::new(
                MemTable::try_new(batch.schema(), parts.iter().map(|part| vec![part.clone()]).collect()).unwrap(),
            );
            let name = format!("t{table}");
            reference.register_table(&name, plain.clone()).unwrap();
            let keys = self.any(&[&["a", "b", "c", "n"][..], &["a", "b", "c"], &["c", "b", "a"], &["b"]]);
            match table < quadtrees {
                true => subject.register_table(
                    &name,
                    Arc::new(QuadtreeTable::from_batches_with_keys(batch.schema(), parts, keys).unwrap()),
                ),
                false => subject.register_table(&name, plain),
            }
            .unwrap();
        }
    }

    /// One value is common, so that joins find matches.
    fn value(&mut self) -> &'static str {
        if self.one_in(4) { self.values[1] } else { self.any(self.values) }
    }

    fn constant(&mut self) -> String {
        let (value, data_type) = (self.any(self.values), self.types[0]);
        match data_type {
            _ if self.one_in(20) => "NULL".to_owned(),
            "FixedSizeBinary(2)" => format!("arrow_cast(arrow_cast('{value}', 'Binary'), '{data_type}')"),
            _ => format!("arrow_cast('{value}', '{data_type}')"),
        }
    }

    /// A FROM item, and its key columns.
    fn source(&mut self, depth: usize, is_tiny: bool) -> (String, Vec<String>) {
        self.aliases += 1;
        let alias = format!("x{}", self.aliases);
        let (text, columns) = match self.rng.u8(..10) {
            _ if is_tiny => (format!("t{}", TABLES - 1), &["a", "b", "c"][..]),
            0 | 1 if depth > 0 => (format!("({})", self.pairs(depth - 1)), &["a", "b"][..]),
            2 if self.views > 0 => (format!("v{}", self.rng.usize(..self.views)), &["a", "b"][..]),
            _ => (format!("t{}", self.rng.usize(..TABLES)), &["a", "b", "c"][..]),
        };
        (format!("{text} {alias}"), columns.iter().map(|column| format!("{alias}.{column}")).collect())
    }

    /// A query with the columns `a` and `b`.
    pub fn pairs(&mut self, depth: usize) -> String {
        let select = |this: &mut Self| {
            let tables = this.any(&[1, 1, 2]);
            let (from, columns) = this.body(tables, depth);
            let distinct = if this.one_in(4) { "DISTINCT " } else { "" };
            format!("SELECT {distinct}{} a, {} b {from}", this.any(&columns), this.any(&columns))
        };
        let first = select(self);
        match self.any(&["", "", "UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT"]) {
            "" => first,
            operator => format!("{first} {operator} {}", select(self)),
        }
    }

    /// A join from FROM on, and its key columns.
    fn body(&mut self, tables: usize, depth: usize) -> (String, Vec<String>) {
        let (mut from, mut columns) = self.source(depth, false);
        let (with_commas, is_star, mut predicates) = (self.one_in(4), self.one_in(4), Vec::new());
        for joined in 1..tables {
            let (source, own) = self.source(if tables > 4 { 0 } else { depth }, joined > 4);
            let mut links = Vec::new();
            for link in 0..if tables <= 5 && self.one_in(3) { 2 } else { 1 } {
                let other = if is_star && link == 0 { columns[0].clone() } else { self.any(&columns) };
                let operator = if self.one_in(15) { "IS NOT DISTINCT FROM" } else { "=" };
                links.push(format!("({} {operator} {other})", self.any(&own)));
            }
            if with_commas {
                from += &format!(", {source}");
                predicates.extend(links);
            } else {
                from += &format!(" JOIN {source} ON {}", links.join(" AND "));
            }
            columns.extend(own);
        }
        if !with_commas && self.one_in(6) {
            let (source, own) = self.source(depth.min(1), false);
            from += &format!(" LEFT JOIN {source} ON {} = {}", own[0], self.any(&columns));
            match self.rng.u8(..4) {
                0 => {}
                1 => from += &format!(" AND {} {} {}", own[1], self.any(&COMPARISONS), self.any(&columns)),
                _ => predicates.push(format!("{} IS NULL", own[0])),
            }
            columns.extend(Some(own[1].clone()).filter(|_| self.one_in(5)));
        }
        for _ in 0..self.any(&[0, 0, 0, 1, 1, 1, 2]).min(depth + 1) {
            predicates.push(self.predicate(&columns, depth));
        }
        let filter = if predicates.is_empty() { String::new() } else { format!(" WHERE {}", predicates.join(" AND ")) };
        (format!("FROM {from}{filter}"), columns)
    }

    fn predicate(&mut self, columns: &[String], depth: usize) -> String {
        let (column, not) = (self.any(columns), self.any(&["", "NOT "]));
        match self.rng.u8(..if depth > 0 { 14 } else { 7 }) {
            0 | 1 => format!("{column} {} {}", self.any(&COMPARISONS), self.any(columns)),
            2 => format!("{column} {} {}", self.any(&COMPARISONS), self.constant()),
            3 => format!("{column} {not}IN ({})", [(); 4].map(|()| self.constant()).join(", ")),
            4 => format!("{column} IS {}NULL", self.any(&["", "NOT ", "NOT "])),
            5 => format!("{not}({} OR {})", self.predicate(columns, 0), self.predicate(columns, 0)),
            6 => format!("coalesce({column}, {}) IS DISTINCT FROM {}", self.any(columns), self.any(columns)),
            7 | 8 => {
                let tables = self.any(&[1, 1, 2]);
                let (from, own) = self.body(tables, depth - 1);
                format!("{column} {not}IN (SELECT {} {from})", self.any(&own))
            }
            9 | 10 => {
                let other = if self.rng.bool() { self.exists(columns, depth) } else { self.predicate(columns, 0) };
                format!("({} OR {other})", self.exists(columns, depth))
            }
            _ => self.exists(columns, depth),
        }
    }

    fn exists(&mut self, outer: &[String], depth: usize) -> String {
        let tables = self.any(&[1, 1, 2]);
        let (from, own) = self.body(tables, depth - 1);
        let mut links = vec![format!("{} = {}", self.any(&own), self.any(outer))];
        if self.rng.bool() {
            links.push(format!("{} {} {}", self.any(&own), self.any(&["=", "=", "=", "<>", "<"]), self.any(outer)));
        }
        // A WHERE outside all parentheses is this query's own.
        let has_filter = from
            .match_indices(" WHERE ")
            .any(|(at, _)| from[..at].matches('(').count() == from[..at].matches(')').count());
        format!(
            "{}EXISTS (SELECT 1 {from} {} {})",
            self.any(&["", "NOT ", "NOT "]),
            if has_filter { "AND" } else { "WHERE" },
            links.join(" AND ")
        )
    }

    pub fn query(&mut self) -> String {
        if self.one_in(8) {
            return self.pairs(1);
        }
        let tables = if self.one_in(12) { self.rng.usize(6..=12) } else { self.any(&[1, 2, 2, 3, 3, 3, 4, 5]) };
        let depth = self.any(&[1, 1, 2]);
        let (from, columns) = self.body(tables, if tables > 5 { 0 } else { depth });
        let mut chosen: Vec<String> = (0..self.rng.usize(1..4)).map(|_| self.any(&columns)).collect();
        chosen.sort();
        chosen.dedup();
        // The tables behind a column `c` have the other columns too.
        let owner = columns.iter().find_map(|column| column.strip_suffix(".c"));
        let list = chosen.join(", ");
        match (self.rng.u8(..if tables > 5 { 5 } else { 10 }), owner) {
            (0 | 1, _) => format!("SELECT count(*) {from}"),
            (2, _) => format!("SELECT {list}, count(*) {from} GROUP BY {list}"),
            (3, _) => format!("SELECT DISTINCT {list} {from}"),
            (4, _) => format!("SELECT count({}{}) {from}", self.any(&["", "DISTINCT "]), chosen[0]),
            (5, Some(owner)) => format!("SELECT {list}, {owner}.list, {owner}.n + 1 {from}"),
            (6, Some(owner)) => format!("SELECT sum({owner}.n) {from}"),
            _ => format!("SELECT {list} {from}"),
        }
    }
}

fn parse(text: &StringArray, data_type: &DataType) -> ArrayRef {
    let step = match data_type {
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Dictionary(_, values) => DataType::clone(values),
        other => other.clone(),
    };
    cast(&cast(text, &step).unwrap(), data_type).unwrap()
}
