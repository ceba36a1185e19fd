//! TPC-H on Parquet: ordinary joins must keep their answers and their speed.

use std::fmt::Display;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::Result;
use datafusion::prelude::SessionContext;
use tpchgen::csv::*;
use tpchgen::generators::*;

use crate::{query, session};

/// The specification's validation parameters, by query.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

fn column_type(name: &str) -> &'static str {
    let ends_with = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
    match () {
        () if ends_with(&["key"]) => "BIGINT",
        () if ends_with(&["date"]) => "DATE",
        () if ends_with(&["size", "availqty", "shippriority", "linenumber"]) => "INT",
        () if ends_with(&["price", "acctbal", "supplycost", "quantity", "discount", "tax"]) => "DECIMAL(15, 2)",
        () => "VARCHAR",
    }
}

/// Registers a table, after generating its file if `folder` lacks it.
async fn register<I: Iterator<Item: Display>>(
    context: &SessionContext,
    folder: &Path,
    name: &str,
    header: &str,
    rows: impl FnOnce() -> I,
) -> Result<()> {
    let (text, parquet) = (folder.join(format!("{name}.csv")), folder.join(format!("{name}.parquet")));
    if text.exists() || !parquet.exists() {
        let mut out = BufWriter::new(std::fs::File::create(&text)?);
        rows().try_for_each(|row| writeln!(out, "{row}")).and_then(|()| out.flush())?;
        let columns: Vec<String> =
            header.split(',').map(|column| format!("{column} {} NOT NULL", column_type(column))).collect();
        let create = format!(
            "CREATE EXTERNAL TABLE {name}_text ({}) STORED AS CSV LOCATION '{}' OPTIONS ('has_header' 'false')",
            columns.join(", "),
            text.display()
        );
        query(context, &create).await?;
        query(context, &format!("COPY {name}_text TO '{}'", parquet.display())).await?;
        std::fs::remove_file(&text)?;
    }
    query(context, &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}'", parquet.display()))
        .await
        .map(drop)
}

/// The seconds that a query's statements take, its rows as sorted text, and whether it used the operator.
async fn run_query(context: &SessionContext, number: usize, mode: &str) -> Result<(f64, Vec<String>, bool)> {
    let template = tpchgen::q_and_a::queries::query(number as i32)
        .unwrap_or_default()
        .replace(":s", "0")
        .replace("day (3)", "day");
    let parameters: Vec<&str> = PARAMETERS[number - 1].split('|').collect();
    let sql = parameters
        .iter()
        .enumerate()
        .rev()
        .fold(template, |sql, (index, value)| sql.replace(&format!(":{}", index + 1), value));
    query(context, &format!("SET qdag.mode = '{mode}'")).await?;
    let (start, mut batches, mut is_fused) = (Instant::now(), Vec::new(), false);
    for statement in sql.split(';').filter(|statement| !statement.trim().is_empty()) {
        let plan = context.sql(statement).await?.create_physical_plan().await?;
        is_fused |=
            datafusion::physical_plan::displayable(plan.as_ref()).indent(false).to_string().contains("QdagJoinExec");
        batches.extend(
            datafusion::physical_plan::collect(plan, context.task_ctx())
                .await?
                .into_iter()
                .filter(|batch| batch.num_rows() > 0),
        );
    }
    let seconds = start.elapsed().as_secs_f64();
    let mut lines: Vec<String> = pretty_format_batches(&batches)?.to_string().lines().map(str::to_owned).collect();
    lines.sort();
    Ok((seconds, lines, is_fused))
}

/// Runs the queries with these `numbers`, or all if there are none.
pub async fn run(scale: f64, numbers: &[&str]) -> Result<()> {
    const ROUNDS: usize = 7;
    let (context, folder) = (session()?, Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("tpch-{scale}")));
    std::fs::create_dir_all(&folder)?;
    macro_rules! tables {
        ($($name:literal $generator:ident $row:ident),*) => {$(
            register(&context, &folder, $name, $row::header(), || $generator::new(scale, 1, 1).into_iter().map($row::new)).await?;
        )*};
    }
    tables!(
        "nation" NationGenerator NationCsv, "region" RegionGenerator RegionCsv, "part" PartGenerator PartCsv,
        "supplier" SupplierGenerator SupplierCsv, "partsupp" PartSuppGenerator PartSuppCsv,
        "customer" CustomerGenerator CustomerCsv, "orders" OrderGenerator OrderCsv, "lineitem" LineItemGenerator LineItemCsv
    );
    println!("{:6}{:>10}{:>10}{:>12}  operator in", "", "off, ms", "auto/off", "always/off");
    for number in (1..=22).filter(|number| numbers.is_empty() || numbers.contains(&number.to_string().as_str())) {
        let (always, expected, always_fused) = run_query(&context, number, "always").await?;
        let (mut off, mut auto, mut auto_fused) = (f64::MAX, f64::MAX, false);
        // The modes take turns and the best run of each counts, as a shared machine's noise exceeds any difference.
        for _ in 0..ROUNDS {
            let (stock, ours) = (run_query(&context, number, "off").await?, run_query(&context, number, "auto").await?);
            assert!(stock.1 == expected && ours.1 == expected, "the answers to query {number} differ");
            (off, auto, auto_fused) = (off.min(stock.0), auto.min(ours.0), ours.2);
        }
        let modes =
            [(auto_fused, "auto "), (always_fused, "always")].map(|(fused, mode)| if fused { mode } else { "" });
        println!("Q{number:<5}{:10.0}{:10.2}{:12.2}  {}", off * 1e3, auto / off, always / off, modes.concat());
    }
    Ok(())
}
