//! Reading text files as one table.

use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err};

use super::delimiter::Delimiter;
use super::fault::Fault;
use super::lines::Lines;
use super::reading::Style;
use super::settings::Settings;
use super::source::Source;
use super::syntax::{Sample, Syntax};
use super::table::Table;
use super::text::Delimited;
use super::typed::Typed;
use super::unpack::{Unpacked, unpack};
use super::{dimacs, json, triples};
use crate::table::{Builder, Options, Resources};

/// It blocks, and logs its warnings.
pub fn read_text(
    files: &[Source],
    declared: Option<SchemaRef>,
    options: &Options,
    resources: &Resources,
) -> Result<Builder> {
    let settings = Settings::parse(options)?;
    let mut names: Vec<String> = files.iter().map(|file| file.name.clone()).collect();
    let typed = read_files(files, &mut names, declared, &settings, resources);
    let failure = |fault: Fault| exec_datafusion_err!("{}", fault.describe(&names));
    let mut typed = typed.map_err(failure)?;
    let mut rows = Builder::new(
        options.columns(SchemaRef::clone(&typed.schema))?,
        resources.clone(),
    );
    for chunk in 0..typed.table.chunks.len() {
        rows.push(&typed.take(chunk).map_err(failure)?)?;
    }
    for warning in &typed.table.warnings {
        log::warn!("{}", warning.describe(&names));
    }
    Ok(rows)
}

/// Adds to `names` the members that are read.
fn read_files<'a>(
    files: &[Source],
    names: &mut [String],
    declared: Option<SchemaRef>,
    settings: &'a Settings,
    resources: &Resources,
) -> Result<Typed<'a>, Fault> {
    let fields = declared.iter().flat_map(|schema| schema.fields());
    let columns: Vec<&str> = fields.map(|field| field.name().as_str()).collect();
    let (mut table, mut first_syntax) = (Table::new(resources.clone()), None);
    let (mut delimited, mut keys) = (Delimited::new(settings, &columns), json::Keys::default());
    for (index, (file, name)) in files.iter().zip(names).enumerate() {
        let mut read_file = || {
            let Unpacked { bytes, member } = file
                .open()
                .and_then(|bytes| unpack(bytes, settings.member.as_deref(), resources))
                .map_err(Fault::of_file)?;
            name.extend(member.iter().map(|member| format!(" ({member})")));
            let mut lines = Lines::new(bytes, settings.encoding).map_err(Fault::of_file)?;
            lines.skip(settings.skip_rows.unwrap_or(0))?;
            let sample = Sample::take(
                &mut lines,
                member.as_deref().unwrap_or(&file.name),
                settings,
            )?;
            if sample.is_whole && sample.lines.is_empty() {
                return Ok(());
            }
            let syntax = sample.syntax(settings)?;
            table.begin_file(index, file);
            if *first_syntax.get_or_insert(syntax) != syntax {
                return Err(Fault::of_file("its format is not that of the first file"));
            }
            match syntax {
                Syntax::Delimited => delimited.read(index, lines, &sample, &mut table),
                Syntax::Dimacs => dimacs::read(lines, &mut table),
                Syntax::Json => json::read(lines, &mut table, &mut keys),
                Syntax::Triples => triples::read(lines, &mut table, 3),
                Syntax::Quads => triples::read(lines, &mut table, 4),
            }
        };
        read_file().map_err(|fault| fault.in_file(index))?;
    }
    if table.width() == 0 {
        table = Table::new(resources.clone());
        table.lay_out(if columns.is_empty() { 2 } else { columns.len() }, None)?;
    }
    let delimiter = match delimited.delimiter {
        Some(Delimiter::Byte(byte)) => Some(byte),
        _ => None,
    };
    delimited.finish(&mut table)?;
    Typed::new(
        table,
        declared,
        Style {
            settings,
            delimiter,
            is_json: first_syntax == Some(Syntax::Json),
        },
    )
}
