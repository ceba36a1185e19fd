//! Putting a query's inputs into common codes.
//!
//! Quadtree tables get a mapping from their coordinates, which for a self-join or for
//! small integer ids is the identity. Record batches are encoded.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use datafusion::common::Result;

use super::Query;
use super::codes::{Codes, HeldSurrogates, KeyInput, choose_codes, chunks, column, in_parallel};
use super::domain::{self, Domain, InputColumn};
use super::input::InputData;
use crate::engine::{Engine, Mapping, ROW_NUMBER, Source, StepCache, Strategy, TreeSource};
use crate::formula::{Block, Clause};
use crate::quadtree::RangeSet;
use crate::relation::{Chunk, Rows};
use crate::runtime::{Context, Lease};
use crate::table::encoding::{Encoder, Surrogates, ValueSet, Values};
use crate::table::{LayerScan, Scan};

pub struct Bound {
    pub engine: Engine,
    pub block: Block<RangeSet>,
    /// By domain.
    pub codes: Vec<Codes>,
    _leases: Vec<Lease>,
}

/// Where a recursive step keeps its encoded inputs, and by input, whether it is the same in every step.
pub type Steady = (Arc<StepCache>, Vec<bool>);

pub fn bind(
    context: Context,
    strategy: Strategy,
    query: &Query,
    inputs: &[InputData],
    steady: Option<Steady>,
) -> Result<Bound> {
    let columns: Vec<Vec<KeyInput>> = inputs
        .iter()
        .zip(&query.inputs)
        .map(|(data, spec)| spec.keys.iter().map(|&key| column(data, key)).collect())
        .collect::<Result<_>>()?;
    let at = |(input, key): InputColumn| &columns[input][key];
    let (mut domains, domain_of) =
        domain::find(&query.block, query.var_count(), |id| at(id).cost());
    // A recursive step tells by a span that the codes of the last step still hold.
    if steady.is_none() && inputs.iter().any(|data| !data.batches().is_empty()) {
        let valued = query.valued_vars();
        for (number, domain) in domains.iter_mut().enumerate() {
            domain.is_only_matched = valued
                .iter()
                .all(|&var| domain_of.get(var) != Some(&number));
        }
    }
    let (sources, codes, _leases) =
        in_common_codes(&context, inputs, &columns, &domains, steady.as_ref())?;
    let failure = RefCell::new(None);
    let block = query.block.translate(&|var| var, &|var, set: &ValueSet| {
        let codes = &codes[domain_of[var]];
        let ranges = set
            .resolve(&codes.values)
            .map_err(|error| failure.replace(Some(error)))
            .unwrap_or_default();
        match ranges.intersect(&(0..codes.size()).into()) {
            ranges if ranges.is_empty() || ranges.covers(codes.size()) => {
                Clause::constant(!ranges.is_empty())
            }
            ranges => Clause::In(var, ranges),
        }
    });
    failure.into_inner().map_or(Ok(()), Err)?;
    let sizes = domain_of
        .iter()
        .map(|&domain| codes[domain].size())
        .collect();
    Ok(Bound {
        engine: Engine {
            context,
            sources,
            domains: domain_of,
            sizes,
            strategy,
            step_cache: steady.map(|(step_cache, _)| step_cache),
            read_budget: Default::default(),
            last_method: Arc::default(),
        },
        block,
        codes,
        _leases,
    })
}

/// Each input's `columns` as a source, the codes of each domain, and the memory of both.
pub fn in_common_codes(
    context: &Context,
    inputs: &[InputData],
    columns: &[Vec<KeyInput>],
    domains: &[Domain],
    steady: Option<&Steady>,
) -> Result<(Vec<Source>, Vec<Codes>, Vec<Lease>)> {
    let at = |(input, key): InputColumn| &columns[input][key];
    let work = |domain: &Domain| {
        domain
            .columns
            .iter()
            .map(|&id| at(id).cost())
            .sum::<usize>()
    };
    let is_costly = |domain: &&Domain| {
        domain.cover.len() > 1
            || domain
                .cover
                .iter()
                .any(|&id| matches!(at(id), KeyInput::Raw(..)))
    };
    let chosen = in_parallel(
        context,
        domains.iter().filter(is_costly).map(work).sum(),
        domains.iter(),
        |domain| choose_codes(context, domain, at),
    )?;
    let (codes, surrogates): (Vec<_>, Vec<_>) = chosen.into_iter().unzip();

    let mut binder = Binder {
        context,
        leases: Vec::new(),
        domains,
        codes: &codes,
        surrogates: &surrogates,
        steady,
    };
    let sources = binder.sources(inputs, columns)?;
    let leases = binder.leases;
    Ok((sources, codes, leases))
}

struct Binder<'a> {
    context: &'a Context,
    domains: &'a [Domain],
    codes: &'a [Codes],
    surrogates: &'a [HeldSurrogates],
    steady: Option<&'a Steady>,
    leases: Vec<Lease>,
}

impl Binder<'_> {
    fn domain_of(&self, column: InputColumn) -> Option<usize> {
        self.domains
            .iter()
            .position(|domain| domain.columns.contains(&column))
    }

    fn sources(&mut self, inputs: &[InputData], columns: &[Vec<KeyInput>]) -> Result<Vec<Source>> {
        let (context, codes) = (self.context, self.codes);
        // Each dictionary is mapped once into each domain, and each domain gets one encoder.
        let (mut to_map, mut to_encode): (Vec<(&Codes, usize)>, Vec<usize>) = Default::default();
        let is_same =
            |a: &Codes, b: &Codes| Arc::ptr_eq(&a.values, &b.values) && a.has_nulls == b.has_nulls;
        for (index, domain) in self.domains.iter().enumerate() {
            let mut is_borrowed = false;
            for &(input, key) in &domain.columns {
                match &columns[input][key] {
                    KeyInput::Encoded { codes: own, .. } => {
                        is_borrowed |= Arc::ptr_eq(&own.values, &codes[index].values);
                        if !to_map
                            .iter()
                            .any(|(other, domain)| *domain == index && is_same(own, other))
                        {
                            to_map.push((own, index));
                        }
                    }
                    _ if !to_encode.contains(&index) => to_encode.push(index),
                    _ => {}
                }
            }
            self.leases.push(context.lease(if is_borrowed {
                0
            } else {
                codes[index].values.size_in_bytes()
            })?);
        }
        let needs_table = |(own, domain): &&(&Codes, usize)| {
            own.values
                .shift_to(&codes[*domain].values, own.has_nulls)
                .is_none()
        };
        let entries: usize = to_map
            .iter()
            .filter(needs_table)
            .map(|(own, _)| own.size() as usize)
            .sum();
        self.leases.push(context.lease(entries * 4)?);
        let align = |(own, domain): &(&Codes, usize)| {
            (own.values).align_with(&codes[*domain].values, own.has_nulls, context)
        };
        let mappings: Vec<Mapping> = to_map.iter().map(align).collect();
        let keys_of = |domain: usize| {
            let all = self.domains[domain]
                .columns
                .iter()
                .map(|&(input, key)| &columns[input][key]);
            all.filter(|column| matches!(column, KeyInput::Raw(..)))
                .map(KeyInput::cost)
                .sum()
        };
        let indexed = to_encode
            .iter()
            .filter(|&&domain| Encoder::needs_index(&codes[domain].values, keys_of(domain)));
        let encoder_bytes = indexed
            .map(|&domain| Encoder::bytes_for(&codes[domain].values))
            .sum();
        let _lease = context.lease(encoder_bytes)?;
        let encoders = in_parallel(context, encoder_bytes / 16, to_encode.iter(), |&domain| {
            Ok(match &self.surrogates[domain] {
                Some((surrogates, _)) => Coder::Surrogates(surrogates),
                None => Coder::Values(Encoder::for_keys(&codes[domain].values, keys_of(domain))),
            })
        })?;
        let source = |(input, (data, columns)): (usize, (&InputData, &Vec<KeyInput>))| match data {
            InputData::Tree(scan) => {
                let mapped = columns.iter().enumerate().map(|(key, column)| {
                    let KeyInput::Encoded { codes: own, dim } = column else {
                        return (ROW_NUMBER, Mapping::Shift(0));
                    };
                    let position = to_map.iter().position(|(other, domain)| {
                        Some(*domain) == self.domain_of((input, key)) && is_same(own, other)
                    });
                    (
                        *dim,
                        position.map_or(Mapping::Shift(0), |position| mappings[position].clone()),
                    )
                });
                tree_source(scan, &mapped.collect::<Vec<_>>())
            }
            InputData::Batches { batches, .. } => {
                let encoder = |key| {
                    to_encode
                        .iter()
                        .position(|&domain| Some(domain) == self.domain_of((input, key)))
                        .map(|at| &encoders[at])
                };
                let keys: Vec<_> = columns
                    .iter()
                    .enumerate()
                    .map(|(key, column)| (column, encoder(key)))
                    .collect();
                let span = |key| match self
                    .domain_of((input, key))
                    .map(|domain| &*codes[domain].values)
                {
                    Some(&Values::Span { first, len }) => Some([first, len.into()]),
                    _ => None,
                };
                let spans: Option<Vec<[u64; 2]>> = (0..keys.len()).map(span).collect();
                match self
                    .steady
                    .filter(|(_, is_steady)| is_steady[input])
                    .zip(spans)
                {
                    Some(((step_cache, _), spans)) => {
                        step_cache
                            .encoded(input, spans.concat(), || encode(context, batches, &keys))
                    }
                    None => encode(context, batches, &keys),
                }
                .map(Source::Rows)
            }
        };
        inputs.iter().zip(columns).enumerate().map(source).collect()
    }
}

/// `columns` has each column's dimension, and the mapping from the table's common coordinates.
fn tree_source(scan: &Scan, columns: &[(usize, Mapping)]) -> Result<Source> {
    let (snapshot, mut trees) = (&scan.snapshot, Vec::new());
    for (position, layer) in snapshot.layers.iter().enumerate() {
        let own = |(dim, mapping): &(usize, Mapping)| match *dim {
            ROW_NUMBER => Ok((ROW_NUMBER, Mapping::Shift(snapshot.starts[position]))),
            dim => Ok((
                dim,
                snapshot.common_key(dim)?.mappings[position].then(mapping),
            )),
        };
        let layer = LayerScan::new(scan, layer, true)?;
        let (columns, skipped) = (
            columns.iter().map(own).collect::<Result<_>>()?,
            layer.skipped()?,
        );
        trees.extend(layer.keys.map(|(index, region)| TreeSource {
            tree: index.tree,
            region,
            skipped,
            columns,
        }));
    }
    Ok(Source::Trees(trees))
}

/// What turns the keys of a domain into its codes.
enum Coder<'a> {
    Values(Encoder<'a>),
    Surrogates(&'a Surrogates),
}

impl Coder<'_> {
    fn encode(&self, array: &dyn Array) -> Result<Vec<u32>> {
        match self {
            Self::Values(encoder) => encoder.encode(array),
            Self::Surrogates(surrogates) => surrogates.encode(array),
        }
    }
}

fn encode(
    context: &Context,
    batches: &[RecordBatch],
    columns: &[(&KeyInput, Option<&Coder>)],
) -> Result<Rows> {
    let rows = batches.iter().map(RecordBatch::num_rows).sum();
    let encoded = in_parallel(
        context,
        rows,
        chunks(batches).into_iter().enumerate(),
        |(chunk, (_, _, len, first))| {
            let codes = columns.iter().map(|column| match column {
                (KeyInput::Raw(arrays, _), Some(encoder)) => encoder.encode(&arrays[chunk]),
                _ => Ok((first as u32..).take(len).collect()),
            });
            Ok(Chunk::new(
                context,
                codes.collect::<Result<_>>()?,
                None,
                len,
            )?)
        },
    )?;
    let ordered = columns
        .iter()
        .any(|(column, _)| matches!(column, KeyInput::RowNumbers(_)));
    Ok(Rows {
        ordered,
        ..Rows::bag(encoded, columns.len())
    })
}
