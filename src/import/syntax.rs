//! Which reader a text is for.

use super::fault::Fault;
use super::lines::{Line, Lines};
use super::settings::Settings;
use super::{dimacs, refusal, triples};

/// How many rows the guesses rest on, and how many lines are searched for them.
const SAMPLE_ROWS: usize = 200;
const SAMPLE_LINES: usize = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    /// Matrix Market files are too.
    Delimited,
    Dimacs,
    Json,
    Triples,
    Quads,
}

/// What a file shows before it is read.
pub struct Sample {
    pub lines: Vec<Line>,
    /// Whether there are no more.
    pub is_whole: bool,
    /// In lower case, and without those of compression.
    pub extension: String,
}

impl Sample {
    pub fn take(lines: &mut Lines, name: &str, settings: &Settings) -> Result<Self, Fault> {
        let (mut count, mut rows) = (0, 0);
        let (lines, is_whole) = lines.sample(|line| {
            count += 1;
            rows += usize::from(is_row(line, settings));
            rows <= SAMPLE_ROWS && count <= SAMPLE_LINES
        })?;
        let name = name.to_lowercase();
        let extension = name
            .rsplit('.')
            .find(|part| !["gz", "bz2", "xz", "zst"].contains(part));
        Ok(Self {
            lines,
            is_whole,
            extension: extension.unwrap_or_default().to_owned(),
        })
    }

    /// A delimiter or skipped lines that the user has given say that the file is a plain table.
    pub fn syntax(&self, settings: &Settings) -> Result<Syntax, Fault> {
        if settings.is_delimited() {
            return Ok(Syntax::Delimited);
        }
        let rows = self.lines.iter().filter(|line| is_row(line, settings));
        let rows: Vec<&[u8]> = rows.map(|line| line.text.trim_ascii()).collect();
        if let Some(format) =
            refusal::format_of_text(&self.extension, &self.lines, &rows, self.is_whole)
        {
            return Err(Fault::of_file(format!(
                "{}; if it is plain rows, set the option 'delimiter'",
                refusal::of(format)
            )));
        }
        let mut marks = rows
            .iter()
            .copied()
            .flatten()
            .filter(|byte| !byte.is_ascii_whitespace());
        let marks = [marks.next(), marks.next()];
        let widest_statement = rows.iter().map_while(|row| triples::terms_in(row)).max();
        Ok(match (self.extension.as_str(), marks) {
            ("jsonl" | "ndjson" | "json", [Some(b'{' | b'[' | b'\x1E'), _])
            | (_, [Some(b'{'), Some(b'"')] | [Some(b'['), Some(b'{')]) => Syntax::Json,
            ("nq", [Some(b'<' | b'_'), _]) => Syntax::Quads,
            _ if widest_statement == Some(4) => Syntax::Quads,
            ("nt", [Some(b'<' | b'_'), _]) => Syntax::Triples,
            _ if widest_statement.is_some() => Syntax::Triples,
            ("ttl" | "n3" | "trig", _) => return Err(Fault::of_file(refusal::of("RDF in Turtle"))),
            (extension, _) if dimacs::is_announced(extension, &rows) => Syntax::Dimacs,
            _ => Syntax::Delimited,
        })
    }
}

fn is_row(line: &Line, settings: &Settings) -> bool {
    !line.text.trim_ascii().is_empty() && !settings.is_comment(&line.text)
}
