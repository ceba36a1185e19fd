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

use crate::{median, query, session};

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
        () if ends_with(&[
            "price",
            "acctbal",
            "supplycost",
            "quantity",
            "discount",
            "tax",
        ]) =>
        {
            "DECIMAL(15, 2)"
        }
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
    let (text, parquet) = (
        folder.join(format!("{name}.csv")),
        folder.join(format!("{name}.parquet")),
    );
    if text.exists() || !parquet.exists() {
        let mut out = BufWriter::new(std::fs::File::create(&text)?);
        rows()
            .try_for_each(|row| writeln!(out, "{row}"))
            .and_then(|()| out.flush())?;
        let columns: Vec<String> = header
            .split(',')
            .map(|column| format!("{column} {} NOT NULL", column_type(column)))
            .collect();
        let create = format!(
            "CREATE EXTERNAL TABLE {name}_text ({}) STORED AS CSV LOCATION '{}' OPTIONS ('has_header' 'false')",
            columns.join(", "),
            text.display()
        );
        query(context, &create).await?;
        query(
            context,
            &format!("COPY {name}_text TO '{}'", parquet.display()),
        )
        .await?;
        std::fs::remove_file(&text)?;
    }
    query(
        context,
        &format!(
            "CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}'",
            parquet.display()
        ),
    )
    .await
    .map(drop)
}

struct Run {
    seconds: f64,
    /// Sorted.
    rows: Vec<String>,
    plans: String,
}

impl Run {
    fn is_fused(&self) -> bool {
        self.plans.contains("QdagJoinExec")
    }
}

async fn run_query(context: &SessionContext, number: usize, mode: &str) -> Result<Run> {
    let template = tpchgen::q_and_a::queries::query(number as i32)
        .unwrap_or_default()
        .replace(":s", "0")
        .replace("day (3)", "day");
    let parameters: Vec<&str> = PARAMETERS[number - 1].split('|').collect();
    let sql = parameters
        .iter()
        .enumerate()
        .rev()
        .fold(template, |sql, (index, value)| {
            sql.replace(&format!(":{}", index + 1), value)
        });
    query(context, &format!("SET qdag.mode = '{mode}'")).await?;
    let (start, mut batches, mut plans) = (Instant::now(), Vec::new(), String::new());
    for statement in sql
        .split(';')
        .filter(|statement| !statement.trim().is_empty())
    {
        let plan = context.sql(statement).await?.create_physical_plan().await?;
        plans += &datafusion::physical_plan::displayable(plan.as_ref())
            .indent(false)
            .to_string();
        batches.extend(
            datafusion::physical_plan::collect(plan, context.task_ctx())
                .await?
                .into_iter()
                .filter(|batch| batch.num_rows() > 0),
        );
    }
    let seconds = start.elapsed().as_secs_f64();
    let mut rows: Vec<String> = pretty_format_batches(&batches)?
        .to_string()
        .lines()
        .map(str::to_owned)
        .collect();
    rows.sort();
    Ok(Run {
        seconds,
        rows,
        plans,
    })
}

/// Runs the queries with these `numbers`, or all if there are none.
pub async fn run(scale: f64, numbers: &[&str]) -> Result<()> {
    const ROUNDS: usize = 21;
    let (context, folder) = (
        session()?,
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("tpch-{scale}")),
    );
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
    println!(
        "{:6}{:>10}{:>10}{:>12}  the plan in auto",
        "", "off, ms", "auto/off", "always/off"
    );
    for number in (1..=22)
        .filter(|number| numbers.is_empty() || numbers.contains(&number.to_string().as_str()))
    {
        let always = run_query(&context, number, "always").await?;
        let (mut times, mut ratios, mut plan) = (Vec::new(), Vec::new(), "");
        // A shared machine's speed drifts, so each ratio is of two runs in a row, and each mode goes first in turn.
        for round in 0..ROUNDS {
            let modes = if round % 2 == 0 {
                ["off", "auto"]
            } else {
                ["auto", "off"]
            };
            let runs = [
                run_query(&context, number, modes[0]).await?,
                run_query(&context, number, modes[1]).await?,
            ];
            let (off, auto) = (&runs[round % 2], &runs[1 - round % 2]);
            assert!(
                off.rows == always.rows && auto.rows == always.rows,
                "the answers to query {number} differ"
            );
            times.push(off.seconds);
            ratios.push(auto.seconds / off.seconds);
            plan = match auto.plans == off.plans {
                true => "is stock's",
                false if auto.is_fused() => "has the operator",
                false => "differs",
            };
        }
        let off = median(times);
        println!(
            "Q{number:<5}{:10.0}{:10.2}{:12.2}  {plan}",
            off * 1e3,
            median(ratios),
            always.seconds / off
        );
    }
    Ok(())
}
