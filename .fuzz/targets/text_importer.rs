//! Loads any bytes as a file to import. The first byte chooses the options, the column list and the extension.

#![no_main]

mod harness;

use harness::HARNESS;

const OPTIONS: [&str; 8] = [
    "",
    "OPTIONS ('date_format' '%d/%m/%Y', 'header_rows' '2', 'unit' 'kg')",
    "OPTIONS ('delimiter' '::', 'date_format' 'serial')",
    "OPTIONS ('has_header' 'true')",
    "OPTIONS ('has_header' 'false', 'comment' '', 'quote' '')",
    "OPTIONS ('delimiter' ';', 'decimal_separator' ',', 'null_value' 'NA')",
    "OPTIONS ('skip_rows' '1', 'encoding' 'windows-1252')",
    "OPTIONS ('delimiter' ' ', 'keys' 'src')",
];
const COLUMNS: [&str; 4] = [
    "",
    "",
    "(src INT, dst VARCHAR)",
    "(a DOUBLE, b DATE NOT NULL, c DECIMAL(9, 2))",
];

const EXTENSIONS: [&str; 8] = ["", "", "gr", "mtx", "graph", "jsonl", "nt", "nq"];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, bytes @ ..] = input else { return };
    let (options, columns) = (
        OPTIONS[usize::from(choice % 8)],
        COLUMNS[usize::from(choice / 8 % 4)],
    );
    let plain = HARNESS.file_with(bytes);
    let path = plain.with_extension(EXTENSIONS[usize::from(choice / 32)]);
    std::fs::rename(plain, &path).unwrap();
    let sql = format!(
        "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS QUADTREE LOCATION '{}' {options}",
        path.display()
    );
    if let Err(error) = HARNESS.runtime.block_on(HARNESS.context.sql(&sql)) {
        let message = error.to_string();
        assert!(
            ["input", "key column", "does not apply"]
                .iter()
                .any(|words| message.contains(words)),
            "the error does not name the file: {message}"
        );
    }
});
