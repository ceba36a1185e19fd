//! What is wrong or doubtful in a text file, and where.

use arrow::error::ArrowError;
use datafusion::common::DataFusionError;

#[derive(Debug)]
pub struct Fault {
    /// Its position among the files of the table, if it is not the one being read.
    pub file: Option<usize>,
    pub line: Option<u64>,
    pub cause: String,
}

impl Fault {
    pub fn at(line: u64, cause: impl Into<String>) -> Self {
        Self {
            file: None,
            line: Some(line),
            cause: cause.into(),
        }
    }

    pub fn of_file(cause: impl ToString) -> Self {
        Self {
            file: None,
            line: None,
            cause: cause.to_string(),
        }
    }

    pub fn in_file(self, file: usize) -> Self {
        Self {
            file: self.file.or(Some(file)),
            ..self
        }
    }

    /// The message, given the name of each file.
    pub fn describe(&self, names: &[String]) -> String {
        let line = self
            .line
            .map_or(String::new(), |line| format!(", line {line}"));
        format!("{}{line}: {}", names[self.file.unwrap_or(0)], self.cause)
    }
}

impl From<DataFusionError> for Fault {
    fn from(error: DataFusionError) -> Self {
        Self::of_file(error.message())
    }
}

/// A value's place in a table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub column: usize,
    pub row: usize,
}

/// A value that a message may be about.
#[derive(Clone)]
pub struct Cell {
    pub place: Place,
    pub value: String,
}

impl Cell {
    pub fn new(place: Place, value: &str) -> Self {
        Self {
            place,
            value: value.to_owned(),
        }
    }

    /// `cause` is given the value, quoted.
    pub fn blame(&self, cause: impl FnOnce(String) -> String) -> BadValue {
        BadValue {
            place: Some(self.place),
            cause: cause(excerpt(self.value.as_bytes())),
        }
    }
}

/// A fault in a value, or in getting at it.
pub struct BadValue {
    pub place: Option<Place>,
    pub cause: String,
}

impl From<DataFusionError> for BadValue {
    fn from(error: DataFusionError) -> Self {
        Self {
            place: None,
            cause: error.message().into_owned(),
        }
    }
}

impl From<ArrowError> for BadValue {
    fn from(error: ArrowError) -> Self {
        Self {
            place: None,
            cause: error.to_string(),
        }
    }
}

/// The start of a value, quoted for a message.
pub fn excerpt(bytes: &[u8]) -> String {
    const SHOWN: usize = 60;
    format!(
        "{:?}{}",
        String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN)]),
        if bytes.len() > SHOWN { "..." } else { "" }
    )
}
