//! Building and scanning tables.

use std::sync::Arc;

use datafusion::arrow::array::create_array;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::common::ScalarValue;
use datafusion::common::stats::Precision;
use datafusion::datasource::TableProvider;
use datafusion_qdag::QuadtreeTable;

use crate::support::*;

fn random_table(rng: &mut fastrand::Rng, arity: usize, rows: usize, bits: u32) -> RecordBatch {
    let mut column = || {
        Arc::new(Int64Array::from_iter_values(
            (0..rows).map(|_| (rng.u64(..) >> (64 - bits)) as i64),
        )) as ArrayRef
    };
    RecordBatch::try_from_iter((0..arity).map(|index| (format!("c{index}"), column()))).unwrap()
}

fn all_as_keys(batch: RecordBatch) -> QuadtreeTable {
    let schema = batch.schema();
    let keys: Vec<&str> = schema
        .fields()
        .iter()
        .map(|field| field.name().as_str())
        .collect();
    QuadtreeTable::from_batches_with_keys(batch.schema(), vec![batch], &keys).unwrap()
}

#[test]
fn random_tables_stay_within_the_papers_space_bound() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (arity, bits) in
        (1..=8).flat_map(|arity| [12, 16, 20, 27, 32, 33, 48, 64].map(|bits| (arity, bits)))
    {
        let batch = random_table(&mut rng, arity, 10_000, bits);
        let bytes = all_as_keys(batch).memory_bytes();
        assert!(
            bytes * 8 <= 10_000 * (arity + 2) * bits as usize,
            "arity {arity}, {bits} bits: {} bits a tuple",
            bytes * 8 / 10_000
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn scans_return_the_rows_that_pass_and_decode_few_others() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (arity, bits) in [(1, 10), (2, 12), (2, 64), (3, 30), (8, 9)] {
        let (context, batch) = (session(), random_table(&mut rng, arity, 60_000, bits));
        let last = format!("c{}", arity - 1);
        let known = ScalarValue::try_from_array(batch.column(arity - 1), 0).unwrap();
        context
            .register_table("q", Arc::new(all_as_keys(batch.clone())))
            .unwrap();
        add_plain(&context, "m", batch);
        for filter in [
            "true".to_owned(),
            format!("{last} = {known}"),
            format!("{last} IN ({known}, 1, 2, 3, 4)"),
            format!("{last} >= {known} AND c0 NOT BETWEEN 5 AND 300"),
        ] {
            let (found, plan) = run(&context, &format!("SELECT * FROM q WHERE {filter}"))
                .await
                .unwrap();
            assert!(
                !found.is_empty()
                    && found == rows(&context, &format!("SELECT * FROM m WHERE {filter}")).await,
                "{filter}"
            );
            assert!(!text_of(&plan).contains("FilterExec"));
            assert!(
                !filter.contains(" = ")
                    || metric(&plan, "tuples_decoded") < if arity < 8 { 12_000 } else { 35_000 },
                "{arity}: {filter}"
            );
        }
        let (found, plan) = run(&context, "SELECT c0 FROM q LIMIT 3").await.unwrap();
        assert!(found.len() == 3 && metric(&plan, "tuples_decoded") <= 8192);
    }
}

#[tokio::test]
async fn statistics_are_exact() {
    let batch = RecordBatch::try_from_iter([
        (
            "k",
            create_array!(Int32, [Some(-7), None, Some(9), Some(9)]) as ArrayRef,
        ),
        (
            "x",
            create_array!(Float64, [None, None, Some(1.0), Some(2.0)]),
        ),
    ])
    .unwrap();
    let context = session();
    let statistics = add_quadtree(&context, "t", batch).statistics().unwrap();
    let [key, payload] = &statistics.column_statistics[..] else {
        panic!()
    };
    assert_eq!(
        (
            statistics.num_rows,
            key.null_count,
            key.distinct_count,
            payload.null_count
        ),
        [4, 1, 2, 2].map(Precision::Exact).into()
    );
    assert_eq!(
        [&key.min_value, &key.max_value],
        [
            &Precision::Exact(ScalarValue::from(-7)),
            &Precision::Exact(ScalarValue::from(9))
        ]
    );
    assert!(
        !plan_of(&context, "SELECT count(*), min(k) FROM t")
            .await
            .contains("Scan")
    );
    set(&context, "qdag.mode", "off");
    let above_a_join = "SELECT count(DISTINCT a.k), count(DISTINCT b.k) FROM t a JOIN t b ON a.k = b.k AND a.x < b.x";
    assert_eq!(rows(&context, above_a_join).await, ["1 1"]);
    assert_eq!(
        rows(
            &context,
            "SELECT count(*), count(k), min(k), count(DISTINCT k) FROM t WHERE k > 0"
        )
        .await,
        ["2 2 9 1"]
    );
}

#[tokio::test]
async fn a_wide_table_joins_on_keys_and_on_payload() {
    let (context, batch) = (
        session(),
        random_table(&mut fastrand::Rng::with_seed(3), 40, 300, 6),
    );
    add_plain(&context, "m", batch.clone());
    context
        .register_table(
            "q",
            Arc::new(
                QuadtreeTable::from_dataframe(context.table("m").await.unwrap())
                    .await
                    .unwrap(),
            ),
        )
        .unwrap();
    assert_has(
        &rows(&context, "SELECT key_columns FROM qdag_tables()").await[0],
        &["c0, c1"],
    );
    set(&context, "qdag.mode", "always");
    let sql = "SELECT a.*, b.c39 FROM T a JOIN T b ON a.c0 = b.c20 AND a.c30 < b.c1";
    let found = rows(&context, &sql.replace(" T ", " q ")).await;
    set(&context, "qdag.mode", "off");
    assert!(!found.is_empty() && found == rows(&context, &sql.replace(" T ", " m ")).await);

    let refusal = |keys: &[&str]| {
        QuadtreeTable::from_batches_with_keys(batch.schema(), vec![batch.clone()], keys)
            .unwrap_err()
            .to_string()
    };
    assert_has(&refusal(&["c1", "nope"]), &["'nope' is not among"]);
    assert_has(&refusal(&["c1", "c1"]), &["named twice"]);
    assert_has(&refusal(&["c1"; 33]), &["at most 32 key columns"]);
    assert_has(
        &QuadtreeTable::from_batches(edge_batch([]).schema(), vec![batch])
            .unwrap_err()
            .to_string(),
        &["40 columns"],
    );
}

#[tokio::test]
async fn small_dictionary_keys_never_overflow() {
    let part = |start: usize| {
        let names =
            StringArray::from_iter_values((start..start + 100).map(|number| format!("n{number}")));
        RecordBatch::try_from_iter([(
            "name",
            cast(&names, &"Dictionary(Int8, Utf8)".parse().unwrap()).unwrap(),
        )])
        .unwrap()
    };
    let context = session();
    context
        .register_table(
            "t",
            Arc::new(
                QuadtreeTable::from_batches(part(0).schema(), vec![part(0), part(100), part(200)])
                    .unwrap(),
            ),
        )
        .unwrap();
    assert_eq!(
        rows(&context, "SELECT name FROM t").await,
        sorted_lines(&[part(0), part(100), part(200)])
    );
    assert_eq!(
        rows(&context, "SELECT a.name FROM t a JOIN t b USING (name)")
            .await
            .len(),
        300
    );
}
