//! The mismatches that are not the operator's fault, and how many of each a round may have.

use super::ways::{Answer, Way};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// DataFusion's own plan fails with these partitions or this kind of table.
    FailsWithoutOperator,
    /// The operator reads an input that fails, and a hash join skips it.
    SkippedInput,
    /// Stock DataFusion differs from mode `off`, by a fault that is repaired and that the generator
    /// did not foresee. The answer is that of mode `off` on memory tables in one partition, and on
    /// these tables if it has the memory.
    StockIsWrong,
    /// The query lacks memory, and fails in mode `off` too.
    NoMemoryInAnyMode,
    /// It fits in mode `off`. The limit is near the fixed needs of DataFusion's own nodes, which
    /// vary with the sizes of their batches. Mode `paper` leaves more to those.
    NoMemoryBesideOperator,
}

impl Excuse {
    /// The most that are allowed among `compared` queries, of which `limited` had a memory limit.
    pub fn cap(self, compared: u64, limited: u64) -> u64 {
        match self {
            Self::FailsWithoutOperator | Self::SkippedInput => 2 + compared / 200,
            Self::StockIsWrong => 1 + compared / 2000,
            Self::NoMemoryBesideOperator => 1 + compared / 1000,
            Self::NoMemoryInAnyMode => 2 + limited / 10,
        }
    }
}

/// A query whose outcome is not the expected answer.
pub struct Mismatch<'a> {
    pub way: Way,
    pub mode: &'a str,
    pub plan: String,
    pub found: Result<Answer, String>,
    pub in_mode_off: Result<Answer, String>,
    pub corrected: Option<Answer>,
    /// The reference's errors when it reads all its inputs.
    pub errors_in_any_input: Vec<String>,
}

impl Mismatch<'_> {
    pub fn excuse(&self) -> Option<Excuse> {
        let error = self.found.as_ref().err();
        let is_as_in_mode_off = self.found == self.in_mode_off;
        let is_limited = self.way == Way::Limited;
        let lacks_memory = is_limited && Answer::lacks_memory(&self.found);
        let operator_lacks_memory =
            error.is_some_and(|error| error.contains("failed for QdagJoinExec"));
        if lacks_memory && self.in_mode_off.is_err() {
            Some(Excuse::NoMemoryInAnyMode)
        } else if is_as_in_mode_off && error.is_some() && !self.plan.contains("QdagJoin") {
            Some(Excuse::FailsWithoutOperator)
        } else if error.is_some_and(|error| self.errors_in_any_input.contains(error)) {
            Some(Excuse::SkippedInput)
        } else if (is_as_in_mode_off || (is_limited && Answer::lacks_memory(&self.in_mode_off)))
            && error.is_none()
            && self.found.as_ref().ok() == self.corrected.as_ref()
        {
            Some(Excuse::StockIsWrong)
        } else if lacks_memory && (!operator_lacks_memory || self.mode == "paper") {
            Some(Excuse::NoMemoryBesideOperator)
        } else {
            None
        }
    }
}
