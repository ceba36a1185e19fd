//! Putting a recursion's inputs into common codes, and turning its registers back into arrays.

use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err, internal_err};

use super::frame::{Column, Frame};
use super::program::{Join, JoinKind, Keep, Program, Register, Stage};
use crate::engine::Source;
use crate::exec::bind::in_common_codes;
use crate::exec::codes::{Codes, KeyInput, column};
use crate::exec::domain::Domain;
use crate::exec::input::InputData;
use crate::runtime::{Context, Lease};
use crate::table::Scan;

/// How a join's input is decoded: its keys, then other columns that have codes, then perhaps the row number.
pub struct Layout {
    /// The domain of each of those but the row number.
    pub domains: Vec<usize>,
    /// By column of the join: its position among those, unless it is fetched by row number.
    pub positions: Vec<Option<usize>>,
}

pub struct Bound<'a> {
    pub program: &'a Program,
    pub context: &'a Context,
    /// By domain: the program's, and then those of single columns.
    pub codes: Vec<Codes>,
    /// By join.
    pub sources: Vec<(Source, Layout, &'a InputData)>,
    _leases: Vec<Lease>,
}

/// Whether a join can take all that it reads straight from a quadtree.
pub fn is_read_in_place(program: &Program, join: &Join, scan: &Scan) -> bool {
    let snapshot = &scan.snapshot;
    let is_dense = |column: usize| snapshot.is_joinable_in_place(scan.projection[column]);
    let is_value =
        |field: usize| snapshot.columns.dim_of(field).is_none() || snapshot.is_exact_dim(field);
    join.keys.iter().all(|key| is_dense(key.column))
        && join
            .columns
            .iter()
            .all(|link| match program.domains[link.register] {
                Some(_) => is_dense(link.column),
                None => is_value(scan.projection[link.column]),
            })
}

impl<'a> Bound<'a> {
    pub fn new(
        program: &'a Program,
        context: &'a Context,
        inputs: &'a [InputData],
    ) -> Result<Self> {
        let shared = program
            .domains
            .iter()
            .flatten()
            .max()
            .map_or(0, |last| last + 1);
        let mut domains: Vec<Domain> = (0..shared).map(|_| Domain::default()).collect();
        let (mut layouts, mut columns) = (Vec::new(), Vec::<Vec<KeyInput>>::new());
        let counts_repeats = !matches!(program.keep, Keep::First { .. })
            || program
                .step
                .stages
                .iter()
                .any(|stage| matches!(stage, Stage::Group(_)));
        for (number, join) in program.joins().enumerate() {
            let data = &inputs[join.input];
            let tree = if let InputData::Tree(scan) = data {
                Some(scan)
            } else {
                None
            };
            let is_dim = |column: usize| {
                tree.is_some_and(|scan| {
                    scan.snapshot
                        .columns
                        .dim_of(scan.projection[column])
                        .is_some()
                })
            };
            let mut layout = Layout {
                domains: Vec::new(),
                positions: Vec::new(),
            };
            let mut own = Vec::new();
            for (at, link) in join.keys.iter().chain(&join.columns).enumerate() {
                let (is_key, shared) = (at < join.keys.len(), program.domains[link.register]);
                let is_coded = is_key || shared.is_some() || is_dim(link.column);
                layout
                    .positions
                    .extend((!is_key).then_some(is_coded.then_some(own.len())));
                if !is_coded {
                    continue;
                }
                let domain = shared.unwrap_or(domains.len());
                domains.resize_with(domains.len().max(domain + 1), Domain::default);
                domains[domain].columns.push((number, own.len()));
                // A key that no register can hold needs no code.
                domains[domain]
                    .cover
                    .extend((!is_key || shared.is_none()).then_some((number, own.len())));
                layout.domains.push(domain);
                own.push(column(data, Some(link.column))?);
            }
            let has_repeats =
                tree.is_some_and(|scan| scan.snapshot.points() < scan.snapshot.row_numbers());
            if own.is_empty() || layout.positions.contains(&None) || (has_repeats && counts_repeats)
            {
                own.push(column(data, None)?);
            }
            layouts.push(layout);
            columns.push(own);
        }
        let data: Vec<InputData> = program
            .joins()
            .map(|join| inputs[join.input].clone())
            .collect();
        let (sources, mut codes, _leases) =
            in_common_codes(context, &data, &columns, &domains, None)?;
        let padded = program.joins().filter(|join| join.kind == JoinKind::Left);
        for domain in padded
            .flat_map(|join| &join.columns)
            .filter_map(|link| program.domains[link.register])
        {
            codes[domain].has_nulls = true;
        }
        let sources = itertools::izip!(
            sources,
            layouts,
            program.joins().map(|join| &inputs[join.input])
        );
        Ok(Self {
            program,
            context,
            codes,
            sources: sources.collect(),
            _leases,
        })
    }

    pub fn codes_of(&self, register: Register) -> Option<&Codes> {
        Some(&self.codes[self.program.domains[register]?])
    }

    pub fn frame(&self, len: usize) -> Frame {
        Frame::new(len, self.program.types.len())
    }

    /// The values of a register that holds `column`, in `len` rows.
    pub fn array(&self, register: Register, column: &Column, len: usize) -> Result<ArrayRef> {
        let Some(Codes { values, has_nulls }) = self.codes_of(register) else {
            return column.values(len);
        };
        match (column, &self.program.types[register]) {
            (Column::Codes(codes), data_type) => values.to_array(codes, data_type, *has_nulls),
            (Column::Paths { codes, .. }, _) if i32::try_from(codes.len()).is_err() => {
                exec_err!(
                    "the paths of the recursive CTE {} are too long for a list",
                    self.program.name
                )
            }
            (Column::Paths { width, codes }, DataType::List(item)) => {
                let offsets = OffsetBuffer::from_lengths(std::iter::repeat_n(*width, len));
                let elements = values.to_array(codes, item.data_type(), *has_nulls)?;
                Ok(Arc::new(ListArray::try_new(
                    Arc::clone(item),
                    offsets,
                    elements,
                    None,
                )?))
            }
            _ => internal_err!("a register of a recursion has no codes"),
        }
    }
}
