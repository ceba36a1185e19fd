//! The formats that are known and not read. Most would load as a wrong edge list.

use super::lines::Line;

pub fn of(format: &str) -> String {
    format!("it is {format}, which is not read; convert it to an edge list, CSV or Parquet")
}

/// Why a file that starts so is not read as text.
pub fn of_bytes(start: &[u8]) -> Option<String> {
    const MAGICS: &[(&[u8], &str)] = &[
        (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
        (b"\xFF\xFE\0\0", "UTF-32"),
        (b"\0\0\xFE\xFF", "UTF-32"),
        (b"7z\xBC\xAF", "a 7z archive"),
        (b"Rar!\x1A", "a RAR archive"),
        (b"\x04\x22\x4D\x18", "compressed with LZ4"),
        (b"\x1F\x9D", "compressed with Unix compress"),
        (b"SQLite format 3", "an SQLite database"),
        (b"Obj\x01", "an Avro file"),
        (b"\x89HDF", "an HDF5 file"),
        (b"\x93NUMPY", "a NumPy array"),
        (b"MATLAB 5.0 MAT", "a MATLAB file"),
        (b"MATLAB 7.3 MAT", "a MATLAB file"),
        (b"FEA1\0", "of Feather's first version"),
        (b"$HDT", "an HDT file"),
    ];
    if is_parquet(start) || is_arrow(start) {
        return Some("it is Parquet or Arrow, which is not read from an archive, a compressed file or a pipe, nor beside text".to_owned());
    }
    MAGICS
        .iter()
        .find(|(magic, _)| start.starts_with(magic))
        .map(|(_, format)| of(format))
}

pub fn is_arrow(start: &[u8]) -> bool {
    start.starts_with(b"ARROW1\0") || start.starts_with(&[0xFF; 4])
}

pub fn is_parquet(start: &[u8]) -> bool {
    matches!(start, [b'P', b'A', b'R', b'1', next, ..] if next.is_ascii_control() && !next.is_ascii_whitespace())
}

/// The format of a text with this `extension` and first lines, if it is not read. `rows` are those that are no comments.
pub fn format_of_text(
    extension: &str,
    sample: &[Line],
    rows: &[&[u8]],
    is_whole: bool,
) -> Option<&'static str> {
    let start = String::from_utf8_lossy(&rows[..rows.len().min(8)].join(&b' ')).to_lowercase();
    let words: Vec<&str> = start.split_whitespace().take(4).collect();
    let is_xml = ["<?xml", "<!--", "<graphml", "<gexf", "<rdf:rdf"]
        .iter()
        .any(|tag| start.starts_with(tag));
    let has_tag = |tag: &[u8]| {
        sample
            .iter()
            .any(|line| memchr::memmem::find(&line.text, tag).is_some())
    };
    Some(match (extension, &words[..]) {
        _ if is_xml && has_tag(b"<graphml") => "GraphML",
        _ if is_xml && has_tag(b"<gexf") => "GEXF",
        _ if is_xml && has_tag(b"<rdf:RDF") => "RDF/XML",
        _ if is_xml => "XML",
        _ if start.starts_with("<!doctype html") || start.starts_with("<html") => "a web page",
        (_, ["*vertices" | "*network", ..]) => "in Pajek's format",
        (_, ["*node", "data", ..] | ["*tie", "data", ..]) => "in the VNA format",
        (_, ["graph", "[", ..] | ["graph[", ..]) => "GML",
        (_, ["creator" | "version", ..]) if start.contains("graph [") => "GML",
        (_, ["strict", "graph" | "digraph", ..] | ["graph{" | "digraph{", ..])
        | ("dot" | "gv", _) => "in Graphviz's DOT language",
        (_, ["graph" | "digraph", rest @ ..])
            if rest.iter().any(|word| word.contains('{')) || start.starts_with("digraph \"") =>
        {
            "in Graphviz's DOT language"
        }
        (_, ["@prefix" | "@base", ..]) => "RDF in Turtle",
        (_, ["prefix", name, iri, ..]) if name.ends_with(':') && iri.starts_with('<') => {
            "RDF in Turtle"
        }
        (_, ["dl" | "dl,", size, ..]) if *size == "n" || size.starts_with("n=") => {
            "in UCINET's DL format"
        }
        (_, ["leda.graph", ..]) => "in LEDA's format",
        (_, ["(tlp", ..]) => "in Tulip's format",
        (_, ["adjacencygraph" | "weightedadjacencygraph", ..]) => "in Ligra's format",
        (_, ["p", "cnf" | "wcnf", ..]) => "a formula in DIMACS CNF",
        _ if start.starts_with('{') && has_tag(b"\"multigraph\"") && has_tag(b"\"directed\"") => {
            "a graph in node-link JSON"
        }
        _ if start.starts_with("nodedef>") => "GDF",
        _ if start.starts_with(">>graph6<<") || start.starts_with(">>sparse6<<") => {
            "graph6 or sparse6"
        }
        ("g6" | "s6", _) => "graph6 or sparse6",
        ("lgl", _) => "in the LGL format",
        ("tgf", _) => "in the Trivial Graph Format",
        ("adjlist", _) => "an adjacency list",
        ("metis", _) => "in METIS's format",
        _ if is_metis(extension, rows, is_whole) => "in METIS's format",
        _ => return None,
    })
}

/// It has the numbers of vertices and edges, perhaps flags, and then each vertex's neighbours on a line.
fn is_metis(extension: &str, rows: &[&[u8]], is_whole: bool) -> bool {
    let numbers = |row: &&[u8]| -> Option<Vec<usize>> {
        std::str::from_utf8(row)
            .ok()?
            .split_whitespace()
            .map(|word| word.parse().ok())
            .collect()
    };
    let Some(rows) = rows.iter().map(numbers).collect::<Option<Vec<_>>>() else {
        return false;
    };
    let Some((&[vertices, edges, ref flags @ ..], lists)) =
        rows.split_first().map(|(sizes, lists)| (&sizes[..], lists))
    else {
        return false;
    };
    let ends = || lists.iter().flatten();
    let fits = match flags {
        [] | [0] => {
            ends().all(|end| (1..=vertices).contains(end))
                && (ends().count() == edges.saturating_mul(2)
                    || (!is_whole && ends().count() / 2 < edges))
        }
        [1 | 10 | 11 | 100 | 101 | 110 | 111] | [10 | 11 | 110 | 111, _] => {
            ends().count() >= edges.saturating_mul(2) || !is_whole
        }
        _ => false,
    };
    let is_ragged = lists
        .iter()
        .filter(|list| list.len() != lists[0].len())
        .count()
        * 4
        > lists.len();
    let is_symmetric = || {
        (1..).zip(lists).all(|(vertex, list)| {
            list.iter().all(|&other| {
                other != vertex
                    && lists
                        .get(other - 1)
                        .is_none_or(|back| back.contains(&vertex))
            })
        })
    };
    let is_named = matches!(extension, "graph" | "mgraph");
    fits && (1..=vertices).contains(&lists.len())
        && match flags {
            _ if is_ragged => true,
            [] | [0] => {
                (is_named || (is_whole && vertices > 3))
                    && (!is_whole || lists.len() == vertices)
                    && is_symmetric()
            }
            _ => is_named && lists[0].len() != rows[0].len(),
        }
}
