//! The graphs of the DIMACS and PACE challenges: a line `p PROBLEM VERTICES EDGES`, and then a line for each edge.

use super::fault::{Fault, excerpt};
use super::lines::{Line, Lines};
use super::table::Table;

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

fn is_remark(line: &[u8]) -> bool {
    line.trim_ascii_start()
        .first()
        .is_none_or(|first| b"c#%".contains(first))
}

/// The number of rows that a problem line promises.
fn promise(line: &[u8]) -> Option<usize> {
    let words: Vec<&str> = std::str::from_utf8(line).ok()?.split_whitespace().collect();
    match words[..] {
        ["p", "aux", "sp", "co", count] => count.parse().ok(),
        ["p", problem, vertices, count] | ["p", problem @ "ocr", vertices, _, count]
            if problem.starts_with(char::is_alphabetic) =>
        {
            vertices.parse::<usize>().and(count.parse()).ok()
        }
        _ => None,
    }
}

/// Whether the first `rows` of a file are of this format.
pub fn is_announced(extension: &str, rows: &[&[u8]]) -> bool {
    const PROBLEMS: &[&str] = &[
        "sp", "edge", "edges", "col", "clq", "max", "min", "asn", "mat", "aux", "tw", "tdp", "cep",
        "ds", "td", "tww", "ocr",
    ];
    let is_named = matches!(extension, "gr" | "col" | "clq" | "co" | "dimacs");
    match rows.iter().find(|row| !is_remark(row)) {
        Some(row) => {
            let mut words = words(row).map(|word| std::str::from_utf8(word).unwrap_or_default());
            let (kind, problem) = (words.next(), words.next().unwrap_or_default());
            kind == Some("p")
                && words.count() >= 2
                && ((is_named && promise(row).is_some()) || PROBLEMS.contains(&problem))
        }
        None => is_named && !rows.is_empty(),
    }
}

pub fn read(mut lines: Lines, table: &mut Table) -> Result<(), Fault> {
    let (mut line, mut promised, mut seen) = (Line::default(), None, 0usize);
    let (mut is_undirected, mut has_warned) = (false, false);
    while lines.read(&mut line)? {
        if is_remark(&line.text) {
            continue;
        }
        let unexpected = |what: &str| {
            Fault::at(
                line.number,
                format!(
                    "expected {what} of a DIMACS file, but found {}",
                    excerpt(&line.text)
                ),
            )
        };
        if promised.is_none() {
            promised = Some((
                line.number,
                promise(&line.text).ok_or_else(|| unexpected("the problem line"))?,
            ));
            continue;
        }
        let (mut all, mut count) = ([&[][..]; 8], 0);
        for word in words(&line.text) {
            *all.get_mut(count).ok_or_else(|| unexpected("an edge"))? = word;
            count += 1;
        }
        let (kind, fields) = match &all[..count] {
            [[kind @ (b'a' | b'e')], fields @ ..] => (*kind, fields),
            [[b'v'], fields @ ..] if fields.len() == 3 => (b'v', fields),
            [[b'n' | b'v' | b'd' | b'x'], ..] => {
                if !std::mem::replace(&mut has_warned, true) {
                    table.warn(Fault::at(
                        line.number,
                        format!(
                            "{} is no edge, and was skipped, as are others like it",
                            excerpt(&line.text)
                        ),
                    ));
                }
                continue;
            }
            fields if fields[0][0].is_ascii_digit() => (b'e', fields),
            _ => return Err(unexpected("an edge")),
        };
        if seen == 0 {
            is_undirected = kind == b'e';
            let names: Option<&[&str]> = match (kind, fields.len()) {
                (b'v', _) => Some(&["id", "x", "y"]),
                (b'a', 5) => Some(&["src", "dst", "lower", "capacity", "cost"]),
                _ => None,
            };
            table.lay_out(
                fields.len().max(2),
                names.map(|names| names.iter().map(|&name| name.to_owned()).collect()),
            )?;
        }
        if fields.len() != table.width() {
            return Err(unexpected(&format!(
                "{} values on this line",
                table.width()
            )));
        }
        table.push(line.number, |column, builder| builder.push(fields[column]))?;
        seen += 1;
    }
    match promised {
        Some((_, count)) if count == seen => Ok(()),
        Some((line, count)) => {
            let fault = Fault::at(
                line,
                format!("the problem line promises {count} rows, but there are {seen}"),
            );
            // Some files list an undirected edge twice, or count it twice.
            let may_be_meant =
                is_undirected && (count == 2 * seen || count.checked_mul(2) == Some(seen));
            if !may_be_meant {
                return Err(fault);
            }
            table.warn(fault);
            Ok(())
        }
        None => Err(Fault::of_file("the DIMACS file has no problem line")),
    }
}
