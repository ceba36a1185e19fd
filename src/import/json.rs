//! JSON lines, or one array of objects. A number is kept as it was written, so that no id is rounded.

use std::borrow::Cow;
use std::ops::Range;

use hashbrown::HashMap;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::dialect::MAX_COLUMNS;
use super::fault::{Fault, excerpt};
use super::header::plain_name;
use super::lines::{Line, Lines, MAX_LINE_BYTES};
use super::table::Table;

/// The column of each key, in all files of a table.
#[derive(Default)]
pub struct Keys(HashMap<String, usize>);

/// Why no object was read.
enum Stop {
    /// It goes on in the next line.
    Unfinished,
    Malformed(String),
}

pub fn read(mut lines: Lines, table: &mut Table, keys: &mut Keys) -> Result<(), Fault> {
    table.lay_out(table.width(), None)?;
    let (mut line, mut text, mut first_line) = (Line::default(), Vec::new(), 0);
    let (mut members, mut open_arrays, mut next_try) = (Vec::new(), 0, 0);
    loop {
        let has_line = lines.read(&mut line)?;
        if text.is_empty() {
            first_line = line.number;
        }
        text.extend_from_slice(&line.text);
        text.push(b'\n');
        // An object of many lines is not parsed again after each.
        if has_line && text.len() < next_try {
            continue;
        }
        let mut position = 0;
        while let Some(&byte) = text.get(position) {
            let length = match (byte, open_arrays) {
                (b' ' | b'\t' | b'\n' | b'\x1E', _) | (b',', 1) => 1,
                (b'[', 0) | (b']', 1) => {
                    open_arrays = 1 - open_arrays;
                    1
                }
                _ => match object(&text[position..], &mut members) {
                    Ok(length) => {
                        add_row(&text[position..], &members, table, keys, first_line)?;
                        length
                    }
                    Err(Stop::Unfinished)
                        if has_line && text.len() - position <= MAX_LINE_BYTES =>
                    {
                        break;
                    }
                    Err(Stop::Unfinished) => {
                        return Err(Fault::at(
                            first_line,
                            "an object of JSON is opened and never closed",
                        ));
                    }
                    Err(Stop::Malformed(cause)) => return Err(Fault::at(first_line, cause)),
                },
            };
            first_line +=
                memchr::memchr_iter(b'\n', &text[position..position + length]).count() as u64;
            position += length;
        }
        text.drain(..position);
        next_try = 2 * text.len();
        if !has_line {
            return if open_arrays == 0 {
                Ok(())
            } else {
                Err(Fault::of_file(
                    "an array of JSON is opened and never closed",
                ))
            };
        }
    }
}

/// Finds the keys and values of the object that `text` starts with, and returns its length.
fn object(text: &[u8], members: &mut Vec<[Range<usize>; 2]>) -> Result<usize, Stop> {
    let after_blanks = |at: usize| text.len() - text[at..].trim_ascii_start().len();
    let mark = |at: usize, wanted: &[u8], what: &str| match text.get(at) {
        Some(byte) if wanted.contains(byte) => Ok(*byte),
        Some(_) => Err(Stop::Malformed(format!(
            "expected {what} of JSON, but found {}",
            excerpt(text[at..].trim_ascii_end())
        ))),
        None => Err(Stop::Unfinished),
    };
    let value = |at: usize| {
        let mut values =
            serde_json::Deserializer::from_slice(&text[at..]).into_iter::<IgnoredAny>();
        match values.next() {
            Some(Ok(_)) => Ok(at..at + values.byte_offset()),
            Some(Err(error)) if !error.is_eof() => Err(malformed(&error)),
            _ => Err(Stop::Unfinished),
        }
    };
    members.clear();
    mark(0, b"{", "an object")?;
    let mut at = after_blanks(1);
    if mark(at, b"\"}", "a key")? == b'}' {
        return Ok(at + 1);
    }
    loop {
        mark(at, b"\"", "a key")?;
        let key = value(at)?;
        at = after_blanks(key.end);
        mark(at, b":", "the colon")?;
        let found = value(after_blanks(at + 1))?;
        at = after_blanks(found.end);
        members.push([key, found]);
        if mark(at, b",}", "the end of a value")? == b'}' {
            return Ok(at + 1);
        }
        at = after_blanks(at + 1);
    }
}

/// The parser's position is within one value, and would mislead.
fn malformed(error: &serde_json::Error) -> Stop {
    let message = error.to_string();
    Stop::Malformed(format!(
        "this is not JSON: {}",
        message.split(" at line ").next().unwrap_or_default()
    ))
}

fn string(quoted: &[u8], line: u64) -> Result<Cow<'_, str>, Fault> {
    if !quoted.contains(&b'\\') {
        return Ok(String::from_utf8_lossy(&quoted[1..quoted.len() - 1]));
    }
    String::deserialize(&mut serde_json::Deserializer::from_slice(quoted))
        .map(Cow::Owned)
        .map_err(|_| Fault::at(line, format!("{} has an invalid escape", excerpt(quoted))))
}

enum Value<'a> {
    /// Empty for `null`.
    Bare(&'a [u8]),
    /// Lists and objects are too.
    String(Cow<'a, str>),
}

fn add_row(
    text: &[u8],
    members: &[[Range<usize>; 2]],
    table: &mut Table,
    keys: &mut Keys,
    line: u64,
) -> Result<(), Fault> {
    let mut row: Vec<Option<Value>> = Vec::with_capacity(keys.0.len());
    for [key, value] in members {
        let (key, value, next) = (
            string(&text[key.clone()], line)?,
            &text[value.clone()],
            keys.0.len(),
        );
        let column = *keys.0.entry_ref(&*key).or_insert(next);
        if column == MAX_COLUMNS {
            return Err(Fault::at(
                line,
                format!("there are more keys than the limit of {MAX_COLUMNS}"),
            ));
        } else if column == next {
            table.add_column(plain_name(&key))?;
        }
        row.resize_with(keys.0.len(), || None);
        let value = match value {
            b"null" => Value::Bare(b""),
            [b'"', ..] => Value::String(string(value, line)?),
            [b'[' | b'{', ..] => Value::String(String::from_utf8_lossy(value)),
            _ => Value::Bare(value),
        };
        if row[column].replace(value).is_some() {
            return Err(Fault::at(
                line,
                format!("the key {} comes twice", excerpt(key.as_bytes())),
            ));
        }
    }
    // As a row of only empty fields is in other text.
    if row.is_empty() {
        return Ok(());
    }
    table.push(line, |column, builder| match &row[column] {
        Some(Value::String(value)) => builder.push_string(value),
        Some(Value::Bare(value)) => builder.push(value),
        None => builder.push(b""),
    })
}
