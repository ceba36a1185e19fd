//! Ids, numbers, times and layouts as other programs write them.

use crate::import::{load, load_with};
use crate::support::assert_has;

async fn assert_loads(cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for (text, expected) in cases {
        let found = load(text).await;
        if found.as_deref() != Ok(expected) {
            wrong.push(format!("{text:?}: {found:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn spellings_of_one_id_still_join() {
    assert_loads(&[
        ("src,dst\n1,2.0\n2,\n", "src Int64, dst Int64: 1 2 | 2 NULL"),
        (
            "1.000000000000000000e+00 2.000000000000000000e+00\n2e0 1e+05\n",
            "src Int64, dst Int64: 1 2 | 2 100000",
        ),
        (
            "1,\\N\n\\N,3\n1,3\n",
            "src Int64, dst Int64: 1 3 | 1 NULL | NULL 3",
        ),
        ("src,dst\n007,7\n7,8\n", "src text, dst text: 007 7 | 7 8"),
    ])
    .await;
    let braces = load("1 2 {'weight': 4, 'kind': 'road'}\n2 3 {'weight': 5, 'kind': 'rail'}\n")
        .await
        .unwrap();
    assert_has(&braces, &["src Int64, dst Int64", ": 1 2 ", "| 2 3 "]);
}

#[tokio::test]
async fn a_row_is_not_taken_for_a_comment() {
    assert_loads(&[
        (
            "src,dst\n1,2\n#N/A,3\n4,5\n",
            "src Int64, dst Int64: 1 2 | 4 5 | NULL 3",
        ),
        (
            "id\ttag\n1\tsql\n\t#rust\n3\tgo\n",
            "id Int64, tag text: 1 sql | 3 go | NULL #rust",
        ),
        (
            "name,value\nsales,10\n% of total,5\n# of users,7\n",
            "name text, value Int64: # of users 7 | % of total 5 | sales 10",
        ),
    ])
    .await;
}

#[tokio::test]
async fn every_spelling_of_a_time_gives_the_same_value() {
    let (local, zoned) = (
        "Timestamp(µs): 1 2 2026-01-30T20:15:00",
        "Timestamp(µs, \"+00:00\"): 1 2 2026-01-30T20:15:00Z",
    );
    for (spellings, expected) in [
        (
            &[
                "2026-01-30",
                "30/01/2026",
                "1/30/2026",
                "30.01.2026",
                "30 Jan 2026",
                "\"January 30, 2026\"",
                "30-Jan-26",
                "2026/01/30",
            ][..],
            "Date32: 1 2 2026-01-30",
        ),
        (
            &[
                "2026-01-30 20:15:00",
                "2026-01-30T20:15",
                "1/30/2026 8:15 PM",
                "30.01.2026 20:15:00.000",
            ],
            local,
        ),
        (
            &[
                "2026-01-30T20:15:00Z",
                "2026-01-30T22:15:00.000+0200",
                "2026-01-30 15:15:00-05:00",
                "2026-01-30 20:15:00 UTC",
            ],
            zoned,
        ),
    ] {
        for spelling in spellings {
            assert_loads(&[(
                &format!("src,dst,sent\n1,2,{spelling}\n"),
                &format!("src Int64, dst Int64, sent {expected}"),
            )])
            .await;
        }
    }
}

#[tokio::test]
async fn numbers_are_read_among_markers_and_separators() {
    assert_loads(&[
        (
            "a,b,x\n1,2,1.5\n2,3,NA\n3,4,#DIV/0!\n",
            "a Int64, b Int64, x Float64: 1 2 1.5 | 2 3 NULL | 3 4 NULL",
        ),
        (
            "a,b,x\n1,2,1.5\n2,3,-Infinity\n",
            "a Int64, b Int64, x Float64: 1 2 1.5 | 2 3 -inf",
        ),
        (
            "a,b,x\n1,2,\"1,200.50\"\n2,3,15.25\n",
            "a Int64, b Int64, x Float64: 1 2 1200.5 | 2 3 15.25",
        ),
        (
            "a;b;x\n1;2;1.200,50\n2;3;15,25\n",
            "a Int64, b Int64, x Float64: 1 2 1200.5 | 2 3 15.25",
        ),
        (
            "a,b,x\n1,2,NA\n2,3,EU\n",
            "a Int64, b Int64, x text: 1 2 NA | 2 3 EU",
        ),
    ])
    .await;
}

#[tokio::test]
async fn other_layouts_are_found() {
    assert_loads(&[
        ("1::2\n2::3\n", "src Int64, dst Int64: 1 2 | 2 3"),
        (
            "#node1\tnode2\tscore\nab\tcd\t0.5\n",
            "node1 text, node2 text, score Float64: ab cd 0.5",
        ),
        (
            "payer,payee,amount\n",
            "payer Int64, payee Int64, amount Int64: ",
        ),
        (
            "%%MatrixMarket matrix coordinate integer skew-symmetric\n3 3 2\n2 1 5\n3 1 0\n",
            "src Int64, dst Int64, weight Int64: 1 2 -5 | 1 3 0 | 2 1 5 | 3 1 0",
        ),
        (
            "%%MatrixMarket matrix coordinate real general\n3 3 1\n3\t1\tInfinity\n",
            "src Int64, dst Int64, weight Float64: 3 1 inf",
        ),
    ])
    .await;
}

#[tokio::test]
async fn options_settle_doubts_and_turn_inference_off() {
    let text = b"a,b,x,y\n1,2,2.50,03/04/2026\n";
    for (columns, options, expected) in [
        (
            "",
            "'date_format' '%d/%m/%Y'",
            "y Date32: 1 2 2.5 2026-04-03",
        ),
        (
            "",
            "'date_format' '%m/%d/%Y'",
            "y Date32: 1 2 2.5 2026-03-04",
        ),
        (
            "",
            "'infer_types' 'false'",
            "a text, b text, x text, y text: 1 2 2.50 03/04/2026",
        ),
        (
            "(a VARCHAR, b VARCHAR, x VARCHAR, y VARCHAR)",
            "",
            "a text, b text, x text, y text: 1 2 2.50 03/04/2026",
        ),
    ] {
        assert_has(
            &load_with(text, columns, options).await.unwrap(),
            &[expected],
        );
    }
    for (text, options, expected) in [
        (
            "a,b,x\n,,kg\n1,2,3\n",
            "'header_rows' '2'",
            "x Int64: 1 2 3",
        ),
        ("a,b,x\n1,2,3 kg\n", "'unit' 'kg'", "x Int64: 1 2 3"),
        (
            "a,b,day\n1,2,46052\n",
            "'date_format' 'serial'",
            "day Date32: 1 2 2026-01-30",
        ),
        ("1<>2\n", "'delimiter' '<>'", "dst Int64: 1 2"),
    ] {
        assert_has(
            &load_with(text.as_bytes(), "", options).await.unwrap(),
            &[expected],
        );
    }
}
