//! A way to call each aggregate and window function that a session has. They are found by trying.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::sync::LazyLock;

use datafusion::prelude::SessionContext;
use futures::FutureExt;

use crate::support::*;

pub struct Registry {
    /// By function: calls in which `$x` and `$y` are integers, `$b` is a boolean, and `$f` may be a FILTER.
    /// Their results do not depend on the order of the rows.
    pub aggregates: Vec<Vec<String>>,
    /// Calls in which `$x` is any value.
    pub windows: Vec<String>,
}

pub static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    std::thread::spawn(move || runtime.block_on(Registry::find()))
        .join()
        .unwrap()
});

const ARGUMENTS: [&str; 11] = [
    "$x",
    "$b",
    "$x, $y",
    "$x, 0.25",
    "$x, abs($y) + 1, 0.25",
    "$x * 1e0",
    "DISTINCT $x",
    "$x ORDER BY $x DESC",
    "$x, 2 ORDER BY $x",
    "DISTINCT $x ORDER BY $x",
    "CAST($x AS VARCHAR), ',' ORDER BY $x",
];

impl Registry {
    async fn find() -> Self {
        let context: SessionContext = builder().build().into();
        set(&context, "datafusion.execution.target_partitions", 1);
        set(&context, "datafusion.execution.batch_size", 300);
        for (table, order) in [("up", "value"), ("down", "1999 - value")] {
            rows(&context, &format!("CREATE TABLE {table} AS SELECT v % 2 k, v * v % 997 x, v % 13 y FROM (SELECT {order} v FROM range(2000))")).await;
        }
        let state = context.state();
        let names: BTreeSet<&str> = state
            .aggregate_functions()
            .values()
            .map(|own| own.name())
            .collect();
        let mut aggregates = Vec::new();
        // It reads no rows, and goes with grouping sets.
        for name in names.into_iter().filter(|&name| name != "grouping") {
            let mut calls = Vec::new();
            for arguments in ARGUMENTS {
                calls.extend(steady(&context, format!("{name}({arguments})$f")).await);
            }
            assert!(!calls.is_empty(), "no call of {name} was found");
            if calls.iter().any(|call| !call.ends_with("IS NULL)")) {
                calls.retain(|call| !call.ends_with("IS NULL)"));
            }
            aggregates.push(calls);
        }
        let mut windows = Vec::new();
        for name in state
            .window_functions()
            .values()
            .map(|own| own.name())
            .collect::<BTreeSet<_>>()
        {
            let known = windows.len();
            for call in ["", "2", "$x", "$x, 2"].map(|arguments| format!("{name}({arguments})")) {
                let sql = format!("SELECT {} OVER (ORDER BY x) FROM up", call.replace('$', ""));
                windows.extend(run(&context, &sql).await.is_ok().then_some(call));
            }
            assert!(windows.len() > known, "no call of {name} was found");
        }
        Self {
            aggregates,
            windows,
        }
    }
}

/// As much of the result of `call` as does not depend on the order of the rows, unless it fails.
async fn steady(context: &SessionContext, call: String) -> Option<String> {
    let answer = async |call: &str, table: &str| {
        let call = call
            .replace("$f", "")
            .replace("$b", "x > 0")
            .replace('$', "");
        let sql =
            format!("SELECT {call}, count(*), sum(y) FILTER (WHERE y > 1) FROM {table} GROUP BY k");
        // Some accumulators of DataFusion panic at an ORDER BY.
        AssertUnwindSafe(run(context, &sql))
            .catch_unwind()
            .await
            .ok()?
            .ok()
    };
    let result = answer(&call, "up")
        .await?
        .1
        .schema()
        .field(0)
        .data_type()
        .clone();
    // A hash table can put a list in the same order both times.
    let has_no_order = result.is_nested() && !call.contains("ORDER BY");
    let rounded = if result.is_floating() {
        format!("round({call} + 0.00314159, 2) + 0")
    } else {
        call.clone()
    };
    let is_steady = answer(&rounded, "up").await?.0 == answer(&rounded, "down").await?.0;
    Some(if is_steady && !has_no_order {
        rounded
    } else {
        format!("({call} IS NULL)")
    })
}
