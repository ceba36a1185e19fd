//! N-Triples and N-Quads. A term keeps its marks, so `<a>`, `"a"` and `"a"@en` stay apart.

use std::fmt::Write;

use oxttl::NQuadsParser;

use super::fault::Fault;
use super::lines::{Line, Lines};
use super::table::Table;

const NAMES: [&str; 4] = ["src", "predicate", "dst", "graph"];

/// Published dumps have relative and malformed IRIs.
fn parser() -> NQuadsParser {
    NQuadsParser::new().lenient()
}

/// Three or four, if the line is a statement.
pub fn terms_in(line: &[u8]) -> Option<usize> {
    let quad = parser().for_slice(line).next()?.ok()?;
    Some(if quad.graph_name.is_default_graph() {
        3
    } else {
        4
    })
}

/// Reads statements of at most `width` terms.
pub fn read(mut lines: Lines, table: &mut Table, width: usize) -> Result<(), Fault> {
    table.lay_out(
        width,
        Some(NAMES[..width].iter().map(|&name| name.to_owned()).collect()),
    )?;
    let (mut line, mut terms) = (Line::default(), <[String; 4]>::default());
    while lines.read(&mut line)? {
        for quad in parser().for_slice(&line.text) {
            let quad = quad.map_err(|error| {
                Fault::at(
                    line.number,
                    format!("this is no statement of N-Triples: {}", error.message()),
                )
            })?;
            let has_graph = !quad.graph_name.is_default_graph();
            if has_graph && width == 3 {
                return Err(Fault::at(
                    line.number,
                    "this statement names a graph; for N-Quads, let the file's name end in .nq",
                ));
            }
            let parts: [&dyn std::fmt::Display; 4] = [
                &quad.subject,
                &quad.predicate,
                &quad.object,
                &quad.graph_name,
            ];
            for (term, part) in terms.iter_mut().zip(parts).take(width) {
                term.clear();
                write!(term, "{part}").map_err(Fault::of_file)?;
            }
            table.push(line.number, |column, builder| {
                match column < 3 || has_graph {
                    true => builder.push_string(&terms[column]),
                    false => builder.push(b""),
                }
            })?;
        }
    }
    Ok(())
}
