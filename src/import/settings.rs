//! The options of a text file.

use datafusion::common::{Result, plan_datafusion_err};
use encoding_rs::Encoding;

use super::delimiter::Delimiter;
use super::time::DateFormat;
use crate::table::Options;

pub const TEXT_OPTIONS: &[&str] = &[
    "keys",
    "member",
    "delimiter",
    "has_header",
    "header_rows",
    "skip_rows",
    "comment",
    "quote",
    "null_value",
    "decimal_separator",
    "date_format",
    "unit",
    "infer_types",
    "encoding",
];

/// What the user has said about a file. The rest is guessed.
pub struct Settings {
    /// Of an archive.
    pub member: Option<String>,
    pub delimiter: Option<Delimiter>,
    pub has_header: Option<bool>,
    /// At least one. The first has the names.
    pub header_rows: usize,
    pub skip_rows: Option<u64>,
    /// The bytes that start a comment line.
    pub comment: Option<Vec<u8>>,
    pub quote: Option<u8>,
    pub null_value: Option<Vec<u8>>,
    pub decimal_separator: Option<u8>,
    pub date_format: Option<DateFormat>,
    pub unit: Option<String>,
    pub infers_types: bool,
    pub encoding: Option<&'static Encoding>,
}

impl Settings {
    pub fn parse(options: &Options) -> Result<Self> {
        fn option<T>(
            options: &Options,
            name: &str,
            expected: &str,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Result<Option<T>> {
            let parse = |value| {
                parse(value).ok_or_else(|| {
                    plan_datafusion_err!("the option '{name}' must be {expected}, not '{value}'")
                })
            };
            options.get(name).map(parse).transpose()
        }
        let byte = |value: &str| {
            if let &[byte] = value.as_bytes() {
                Some(byte).filter(|byte| !b"\r\n".contains(byte))
            } else {
                None
            }
        };
        let switch = |name: &str| {
            option(options, name, "true or false", |value| {
                value.to_lowercase().parse().ok()
            })
        };
        Ok(Self {
            member: options.get("member").map(str::to_owned),
            delimiter: option(
                options,
                "delimiter",
                "up to eight bytes of text, 'tab' or 'space'",
                |value| match value {
                    " " | "space" => Some(Delimiter::Blanks),
                    "\\t" | "tab" => Some(Delimiter::Byte(b'\t')),
                    _ => Delimiter::of(value.as_bytes()),
                },
            )?,
            has_header: switch("has_header")?,
            header_rows: option(options, "header_rows", "a number from 1 to 100", |value| {
                value.parse().ok().filter(|rows| (1..=100).contains(rows))
            })?
            .unwrap_or(1),
            date_format: option(
                options,
                "date_format",
                "a pattern such as '%d/%m/%Y', or 'serial'",
                DateFormat::parse,
            )?,
            unit: options.get("unit").map(str::to_owned),
            infers_types: switch("infer_types")?.unwrap_or(true),
            skip_rows: option(options, "skip_rows", "a number of lines", |value| {
                value.parse().ok()
            })?,
            comment: option(options, "comment", "ASCII characters, or ''", |value| {
                value.is_ascii().then(|| value.into())
            })?,
            quote: option(options, "quote", "one ASCII character, or ''", |value| {
                if value.is_empty() {
                    Some(None)
                } else {
                    byte(value).map(Some)
                }
            })?
            .unwrap_or(Some(b'"')),
            null_value: options.get("null_value").map(Vec::from),
            decimal_separator: option(options, "decimal_separator", "'.' or ','", |value| {
                byte(value).filter(|byte| b".,".contains(byte))
            })?,
            encoding: option(
                options,
                "encoding",
                "an encoding's name, such as 'utf-8' or 'windows-1252'",
                |value| Encoding::for_label_no_replacement(value.as_bytes()),
            )?,
        })
    }

    /// Whether the user has said how the rows are laid out, so that no other format is looked for.
    pub fn is_delimited(&self) -> bool {
        self.delimiter.is_some() || self.skip_rows.is_some()
    }

    pub fn is_comment(&self, line: &[u8]) -> bool {
        line.trim_ascii_start()
            .first()
            .is_some_and(|first| self.comment.as_deref().unwrap_or(b"#%").contains(first))
    }
}
