use std::collections::BTreeSet;

use datafusion::arrow::array::{ArrayRef, RecordBatch, create_array};
use datafusion_qdag::{Formula, QdagJoinExec, QuadtreeTable};

use crate::support::*;

fn table(edges: &BTreeSet<(i64, i64)>) -> QuadtreeTable {
    let batch = edge_batch(edges.iter().copied());
    QuadtreeTable::from_batches(batch.schema(), vec![batch]).unwrap()
}

async fn completed(formula: Formula) -> Vec<String> {
    let context = session();
    context
        .register_table(
            "result",
            std::sync::Arc::new(formula.complete(context.task_ctx()).await.unwrap()),
        )
        .unwrap();
    rows(&context, "SELECT * FROM result").await
}

#[tokio::test]
async fn formulas_match_their_definitions() {
    let mut rng = fastrand::Rng::with_seed(1);
    let [r, s] = [(); 2].map(|()| {
        (0..30)
            .map(|_| (rng.i64(0..8), rng.i64(0..8)))
            .collect::<BTreeSet<_>>()
    });
    let (r_table, s_table) = (table(&r), table(&s));
    let (in_r, in_s) = (
        |x, y| Formula::table(&r_table, &[x, y]).unwrap(),
        |x, y| Formula::table(&s_table, &[x, y]).unwrap(),
    );
    let (has_r, has_s) = (|x, y| r.contains(&(x, y)), |x, y| s.contains(&(x, y)));
    let two_steps = |a, b| (0..8).any(|c| has_r(a, c) && has_s(c, b));
    let path = || in_r("a", "c").and(in_s("c", "b")).project(&["a", "b"]);
    type Definition<'a> = &'a dyn Fn(i64, i64) -> bool;
    let cases: [(Formula, Definition); 8] = [
        (in_r("a", "b").and(in_s("b", "a")), &|a, b| {
            has_r(a, b) && has_s(b, a)
        }),
        (in_r("a", "b").and(!in_s("a", "b")), &|a, b| {
            has_r(a, b) && !has_s(a, b)
        }),
        (in_r("a", "b").or(in_s("b", "a")), &|a, b| {
            has_r(a, b) || has_s(b, a)
        }),
        (path(), &two_steps),
        (in_r("a", "b").and(!path()), &|a, b| {
            has_r(a, b) && !two_steps(a, b)
        }),
        (
            in_r("a", "b").and(in_s("a", "a").or(Formula::less("b", "a"))),
            &|a, b| has_r(a, b) && (has_s(a, a) || b < a),
        ),
        (
            in_r("a", "b").and(!(in_s("a", "b").or(!in_r("b", "a")))),
            &|a, b| has_r(a, b) && !has_s(a, b) && has_r(b, a),
        ),
        (
            in_r("a", "a")
                .and(in_s("b", "b"))
                .and(!Formula::less("a", "b")),
            &|a, b| has_r(a, a) && has_s(b, b) && a >= b,
        ),
    ];
    for (index, (formula, holds)) in cases.into_iter().enumerate() {
        let expected: Vec<String> = (0..64)
            .map(|pair| (pair / 8, pair % 8))
            .filter(|&(a, b)| holds(a, b))
            .map(|(a, b)| format!("{a} {b}"))
            .collect();
        assert!(!expected.is_empty(), "case {index}");
        assert_eq!(completed(formula).await, expected, "case {index}");
    }
}

#[test]
fn unsafe_formulas_are_refused_with_their_cause() {
    let edges = table(&BTreeSet::from([(1, 2)]));
    let edge = |x, y| Formula::table(&edges, &[x, y]).unwrap();
    let refusal = |formula: Formula| QdagJoinExec::try_new(&formula, 1).unwrap_err().to_string();
    assert_has(
        &refusal(!edge("a", "b")),
        &["'a' gets its values from no positive operand"],
    );
    assert_has(&refusal(edge("a", "b").and(!edge("b", "c"))), &["'c'"]);
    assert_has(
        &refusal(edge("a", "b").or(edge("a", "c"))),
        &["no positive operand"],
    );
    assert_has(
        &refusal((0..100_000).fold(edge("a", "b"), |formula, _| formula.project(&["a", "b"]))),
        &["deeper than the limit of 128"],
    );
    assert_has(
        &Formula::table(&edges, &["a"]).unwrap_err().to_string(),
        &["1 variables were given for 2 columns"],
    );

    let names =
        RecordBatch::try_from_iter([("name", create_array!(Utf8, ["x"]) as ArrayRef)]).unwrap();
    let names = QuadtreeTable::from_batches(names.schema(), vec![names]).unwrap();
    assert_has(
        &refusal(edge("a", "b").and(Formula::table(&names, &["a"]).unwrap())),
        &["Int64 cannot be compared", "Utf8"],
    );
}

#[tokio::test]
async fn a_closure_matches_its_definition() {
    let mut rng = fastrand::Rng::with_seed(2);
    let edges: BTreeSet<(i64, i64)> = (0..60).map(|_| (rng.i64(0..40), rng.i64(0..40))).collect();
    let stored = table(&edges);
    let edge = || Formula::table(&stored, &["a", "b"]).unwrap();
    let ascending = edges.iter().copied().filter(|(a, b)| a < b).collect();
    for (formula, mut linked) in [
        (edge(), edges.clone()),
        (edge().and(Formula::less("a", "b")), ascending),
    ] {
        for via in 0..40 {
            let pairs = (0..1600).map(|pair| (pair / 40, pair % 40));
            let new: Vec<_> = pairs
                .filter(|&(a, b)| linked.contains(&(a, via)) && linked.contains(&(via, b)))
                .collect();
            linked.extend(new);
        }
        let indirect = sorted_lines(&[edge_batch(&linked - &edges)]);
        assert!(!indirect.is_empty());
        assert_eq!(completed(formula.closure().and(!edge())).await, indirect);
    }
    let error = QdagJoinExec::try_new(&edge().project(&["a"]).closure(), 1).unwrap_err();
    assert_has(&error.to_string(), &["two variables, not 1"]);
}
