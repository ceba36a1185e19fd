//! Telling titles and headers from data, and naming columns.

use arrow::datatypes::Schema;

use super::delimiter::Delimiter;
use super::dialect::{Record, usual_width};
use super::fault::{Fault, excerpt};
use super::lines::Line;
use super::number::is_number;
use super::settings::Settings;

/// Names for the two ends of an edge.
const ENDPOINTS: &[[&str; 2]] = &[
    ["src", "dst"],
    ["source", "target"],
    ["source", "destination"],
    ["from", "to"],
    ["start", "end"],
    ["head", "tail"],
    ["subject", "object"],
    ["parent", "child"],
    ["follower", "followee"],
    ["node1", "node2"],
    ["fromnodeid", "tonodeid"],
    ["sender", "receiver"],
    ["sender", "recipient"],
    ["payer", "payee"],
];
/// Other words that are far likelier to name a column than to be a value.
const COLUMN_WORDS: &[&str] = &[
    "id",
    "name",
    "label",
    "weight",
    "predicate",
    "type",
    "key",
    "value",
    "node",
    "vertex",
    "date",
    "count",
];

/// Where the data starts, and what is above it.
pub struct Layout {
    pub width: usize,
    /// The column names, if there is a header.
    pub names: Option<Vec<String>>,
    /// The last line that starts a title or the header; zero if there is none.
    pub last_heading: u64,
}

impl Layout {
    /// Reads the layout from the first `records` of a file.
    pub fn guess(
        records: &[Record],
        delimiter: Delimiter,
        settings: &Settings,
        declared: &[&str],
    ) -> Result<Self, Fault> {
        let width = usual_width(records).0;
        let is_known = |record: &Record| {
            let known = |name: &String| {
                is_column_word(name) || declared.iter().any(|own| own.eq_ignore_ascii_case(name))
            };
            has_no_number(record) && names_of(record).iter().any(known)
        };
        let is_title = |record: &Record| match delimiter {
            Delimiter::Blanks => record.len() != width && !is_number(record.field(0)),
            _ => {
                !is_number(record.field(0))
                    && (record.filled() == 1 || record.len() * 2 <= width)
                    && width > 1
            }
        };
        let mut titles = match settings.skip_rows.is_some() || settings.has_header == Some(false) {
            true => 0,
            false => records.iter().take_while(|record| is_title(record)).count(),
        };
        // A title can have as many words as there are columns.
        if let [first, second, ..] = &records[titles..]
            && settings.skip_rows.is_none()
            && settings.has_header != Some(false)
            && has_no_number(first)
            && !is_known(first)
            && is_known(second)
            && names_of(second)
                .iter()
                .filter(|name| is_column_word(name))
                .count()
                > 1
        {
            titles += 1;
        }
        let headless = Self {
            width: records.first().map_or(0, Record::len),
            names: None,
            last_heading: 0,
        };
        let [first, body @ ..] = &records[titles..] else {
            return Ok(headless);
        };
        let is_header = match settings.has_header {
            Some(stated) => stated,
            None if is_known(first) && !recurs(first, body) => true,
            // A file may have only a header.
            None if records.len() == 1
                && delimiter != Delimiter::Blanks
                && first.len() > 1
                && !first.fields().flatten().any(u8::is_ascii_digit)
                && declared.is_empty() =>
            {
                true
            }
            None => match looks_like_header(first, body) {
                Some(guess) => guess,
                None if delimiter == Delimiter::Blanks || !declared.is_empty() => false,
                None => {
                    let text = first.fields().collect::<Vec<_>>().join(&b", "[..]);
                    let cause = format!(
                        "cannot tell whether {} is a header or data; set the option 'has_header' to 'true' or 'false'",
                        excerpt(&text)
                    );
                    return Err(Fault::at(first.line, cause));
                }
            },
        };
        if !is_header && titles > 0 && records[0].len() == width && is_number(first.field(0)) {
            let cause = format!(
                "cannot tell whether {} is a title or a row; set the option 'skip_rows'",
                excerpt(records[0].field(0))
            );
            return Err(Fault::at(records[0].line, cause));
        }
        // Without a header, a line that looked like a title is a row, and is judged as one.
        Ok(match is_header {
            true => Self {
                width: first.len(),
                names: Some(names_of(first)),
                last_heading: first.line,
            },
            false => Self { width, ..headless },
        })
    }
}

/// The layout if the comment just above the first of `records` names its columns, as in `#from,to,score`.
pub fn commented_header(
    sample: &[Line],
    records: &[Record],
    delimiter: Delimiter,
    settings: &Settings,
) -> Option<Layout> {
    let first = records
        .first()
        .filter(|_| settings.has_header != Some(false) && settings.comment.is_none())?;
    let mut line = sample
        .iter()
        .rfind(|line| line.number < first.line && !line.text.trim_ascii().is_empty())?
        .clone();
    let marks = line
        .text
        .iter()
        .take_while(|byte| b"#%".contains(byte))
        .count();
    line.text.drain(..marks);
    let (is_tight, mut header) = (
        line.text
            .first()
            .is_some_and(|byte| !byte.is_ascii_whitespace()),
        Record::default(),
    );
    header
        .split(&mut line, delimiter, settings.quote, |_| Ok(false))
        .ok()?;
    let (names, width) = (names_of(&header), usual_width(records).0);
    let known = names.iter().filter(|name| is_column_word(name)).count();
    // Prose can have as many words as there are columns, and an edge list's `src` and `dst` need no other names.
    let stands_out = match delimiter {
        _ if names.first().is_some_and(|name| name == "fromnodeid") || !(is_tight || width > 2) => {
            false
        }
        Delimiter::Blanks => 2 * known >= width,
        _ => known > 0 || looks_like_header(&header, records) == Some(true),
    };
    let has_other_header = has_no_number(first)
        && (names_of(first).iter().any(|name| is_column_word(name))
            || looks_like_header(first, &records[1..]) == Some(true));
    let is_header = marks > 0
        && header.len() == width
        && has_no_number(&header)
        && !has_other_header
        && (stands_out || (settings.has_header.is_some() && !has_no_number(first)));
    is_header.then_some(Layout {
        width,
        names: Some(names),
        last_heading: line.number,
    })
}

/// Of so many columns with these `names`, the two that hold the ends of an edge, and so the same kind of id.
pub fn endpoints(names: Option<&[String]>, width: usize) -> Option<[usize; 2]> {
    let Some(names) = names else {
        return (width >= 2).then_some([0, 1]);
    };
    let position = |word: &str| {
        names[..width]
            .iter()
            .position(|name| name.strip_suffix("_id").unwrap_or(name) == word)
    };
    ENDPOINTS
        .iter()
        .find_map(|[from, to]| Some([position(from)?, position(to)?]))
}

/// For each declared column, its position among `names`: by name if all are there, and else in order.
/// The list may leave out the last so many, which are `partitions`.
pub fn match_names(
    names: &[&str],
    partitions: usize,
    declared: &Schema,
) -> Result<Vec<usize>, String> {
    let (count, position) = (declared.fields().len(), |wanted: &str| {
        names.iter().position(|name| *name == wanted).or_else(|| {
            names
                .iter()
                .position(|name| name.eq_ignore_ascii_case(wanted))
        })
    });
    let by_name: Option<_> = declared
        .fields()
        .iter()
        .map(|field| position(field.name()))
        .collect();
    by_name
        .or_else(|| {
            (count == names.len() || count + partitions == names.len())
                .then(|| (0..count).collect())
        })
        .ok_or_else(|| {
            format!(
                "{count} columns are declared, but there are {}: {}",
                names.len(),
                names.join(", ")
            )
        })
}

fn has_no_number(record: &Record) -> bool {
    !record.fields().any(is_number)
}

pub fn is_column_word(name: &str) -> bool {
    COLUMN_WORDS.contains(&name)
        || ENDPOINTS.as_flattened().contains(&name)
        || name.ends_with("_id")
}

/// Whether every value of `first` occurs again below it, in a row that is not just a repeat of it.
fn recurs(first: &Record, body: &[Record]) -> bool {
    first.fields().all(|field| occurs(field, first, body))
}

fn occurs(field: &[u8], first: &Record, body: &[Record]) -> bool {
    !field.is_empty()
        && body.iter().any(|record| {
            !record.fields().eq(first.fields()) && record.fields().any(|other| other == field)
        })
}

/// Compares the first row with those below it. `None` if that tells nothing.
fn looks_like_header(first: &Record, body: &[Record]) -> Option<bool> {
    if !has_no_number(first) || first.fields().any(|field| occurs(field, first, body)) {
        return Some(false);
    }
    let values = |column: usize| {
        body.iter()
            .map(move |record| record.field(column))
            .filter(|field| !field.is_empty())
    };
    let mostly = |column: usize, test: &dyn Fn(&[u8]) -> bool| {
        values(column).filter(|field| test(field)).count() * 2 > values(column).count()
    };
    let has_digit = |field: &[u8]| field.iter().any(u8::is_ascii_digit);
    let columns = || (0..first.len()).filter(|&column| !first.field(column).is_empty());
    if columns().any(|column| {
        mostly(column, &is_number)
            || (!has_digit(first.field(column)) && mostly(column, &has_digit))
    }) {
        return Some(true);
    }
    let same_shape = |column: usize| {
        let own = shape(first.field(column));
        own != b"a" && values(column).any(|field| shape(field) == own)
    };
    (columns().any(same_shape) || body.is_empty()).then_some(false)
}

/// A value with each run of letters as `a` and each run of digits as `9`.
fn shape(field: &[u8]) -> Vec<u8> {
    let class = |&byte: &u8| match byte {
        b'0'..=b'9' => b'9',
        b'a'..=b'z' | b'A'..=b'Z' | b'_' | b' ' | 0x80.. => b'a',
        other => other,
    };
    let mut classes: Vec<u8> = field.iter().map(class).collect();
    classes.dedup();
    classes
}

/// The header's fields as distinct names that need no quotes in SQL. An unnamed one is empty.
pub fn names_of(header: &Record) -> Vec<String> {
    let mut taken = hashbrown::HashSet::new();
    let unique = |field: &[u8]| {
        let base = plain_name(&String::from_utf8_lossy(field));
        let mut numbered = (2..).map(|number| format!("{base}_{number}"));
        let mut name = base.clone();
        while !name.is_empty() && !taken.insert(name.clone()) {
            name = numbered.next().unwrap_or_default();
        }
        name
    };
    header.fields().map(unique).collect()
}

pub fn plain_name(field: &str) -> String {
    /// What follows the colon in the headers of LDBC and Neo4j.
    const TYPES: &[&str] = &[
        "id", "label", "type", "string", "int", "long", "float", "double", "boolean", "date",
        "datetime",
    ];
    let field = field.to_lowercase();
    let name = match field
        .split_once(':')
        .map(|(name, kind)| (name, kind.split(['(', '[']).next().unwrap_or(kind)))
    {
        Some(("", "start_id")) => "src",
        Some(("", "end_id")) => "dst",
        Some(("", kind)) => kind,
        Some((name, kind)) if TYPES.contains(&kind) || kind.ends_with("_id") => name,
        _ => &field,
    };
    name.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}
