//! What a round of queries came to, and whether that is good enough.

use std::collections::BTreeMap;

use super::excuses::Excuse;
use super::ways::Way;

#[derive(Debug, Default)]
pub struct Tally {
    pub compared: BTreeMap<Way, u64>,
    pub with_operator: u64,
    pub not_empty: u64,
    /// Aggregates over a join in mode `always`, and those of them that the operator computed.
    pub aggregates: u64,
    pub fused: u64,
    /// Those that the reference cannot run, or that are too large.
    pub refused: u64,
    pub excused: BTreeMap<Excuse, u64>,
    pub differences: Vec<String>,
}

impl Tally {
    /// Prints the counts. Fails on a difference, on too many excuses, or if too few queries tested anything.
    pub fn judge(self) {
        let Self {
            compared: by_way,
            with_operator,
            not_empty,
            aggregates,
            fused,
            refused,
            excused,
            mut differences,
        } = self;
        let compared: u64 = by_way.values().sum();
        println!(
            "{compared} compared {by_way:?}, {with_operator} with the operator, {not_empty} not empty, \
             {fused} of {aggregates} aggregates fused, {refused} refused, excused {excused:?}"
        );
        differences.sort_by_key(String::len);
        let shown = differences[..differences.len().min(40)].join("\n");
        assert!(
            differences.is_empty(),
            "{} differences:\n{shown}",
            differences.len()
        );
        let limited = by_way.get(&Way::Limited).copied().unwrap_or(0);
        for (excuse, count) in excused {
            let cap = excuse.cap(compared, limited);
            assert!(
                count <= cap,
                "{count} are excused as {excuse:?}, of at most {cap}"
            );
        }
        assert!(
            compared * 10 > (compared + refused) * 8,
            "too many are refused"
        );
        assert!(
            with_operator * 10 > compared * 7,
            "too few use the operator"
        );
        assert!(not_empty * 2 > compared, "too many are empty");
        assert!(fused * 10 >= aggregates * 7, "too few aggregates are fused");
    }
}
