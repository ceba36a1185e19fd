//! What is wrong or doubtful in a text file, and where.

use arrow::error::ArrowError;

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

/// A fault in the value of a row.
pub struct BadValue {
    pub row: usize,
    pub cause: String,
}

impl From<ArrowError> for BadValue {
    fn from(error: ArrowError) -> Self {
        Self {
            row: 0,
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
