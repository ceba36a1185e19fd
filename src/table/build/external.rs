//! Building a segment from spilled rows, straight into its stored form.

use std::io::Write;

use arrow::array::ArrayRef;
use datafusion::common::Result;

use super::design::Design;
use super::resources::Resources;
use super::shelf::{Batch, Shelf};
use super::sorter::{Sorter, array_of, coordinates};
use crate::quadtree::{Grid, Scratch, TreeWriter, Written as WrittenTree, bit_width};
use crate::table::attribute::{AttributeWriter, Encoding, Written};
use crate::table::columns::Columns;
use crate::table::encoding::{Encoder, KeyKind, Values, distinct_values};
use crate::table::profile::{Profile, Tally};
use crate::table::segment::{KeySummary, Summary};
use crate::table::spool::Spool;
use crate::table::stored::{Directory, Extent, SectionWriter, StoredAttribute, write_dictionaries};

pub struct External<'a> {
    pub columns: &'a Columns,
    pub design: &'a Design,
    pub resources: &'a Resources,
    pub budget: usize,
    pub rows: usize,
}

impl External<'_> {
    pub fn write(&self, mut input: Shelf, out: &mut SectionWriter) -> Result<Directory> {
        let profiles = (0..self.columns.keys.len()).map(|dim| self.profile(dim, &mut input));
        let profiles: Vec<Profile> = profiles.collect::<Result<_>>()?;
        let label = self.design.label(&profiles);
        let keys = KeySummary::of(&self.design.values, profiles);
        let width = |key: &KeySummary| bit_width(key.size().saturating_sub(1).into()) as u8;
        let grid = Grid::with_label(&keys.iter().map(width).collect::<Vec<_>>(), label);

        let (mut tree, mut attributes) = (
            TreeWriter::new(&grid, &self.resources.spool()),
            Shelf::new(self.resources.spool()),
        );
        self.sorted(&grid, input)?.finish(&mut |mut batch| {
            let points = batch
                .arrays
                .drain(..grid.arity())
                .map(|array| coordinates(&array).to_vec());
            tree.push(points.collect(), batch.len)?;
            if batch.arrays.is_empty() {
                Ok(())
            } else {
                attributes.push(&batch)
            }
        })?;
        let (index, mut tree) = out.section_with(|out| {
            write_dictionaries(out, &self.design.values, &self.resources.spool())?;
            Ok(tree.finish(out)?)
        })?;
        Ok(Directory {
            summary: Summary {
                rows: self.rows,
                points: tree.points,
                full_points: tree.full_points,
                keys,
            },
            index,
            attributes: self.write_attributes(attributes, &mut tree, out)?,
        })
    }

    fn coder(&self, dim: usize) -> Coder<'_> {
        let values = &*self.design.values[dim];
        let fits = Encoder::bytes_for(values) <= self.budget / (4 * self.columns.keys.len());
        Coder {
            values,
            encoder: fits.then(|| Encoder::new(values)),
        }
    }

    fn profile(&self, dim: usize, input: &mut Shelf) -> Result<Profile> {
        let (coder, null) = (self.coder(dim), self.design.values[dim].len());
        let mut for_each_batch = |visit: &mut dyn FnMut(Vec<u32>) -> Result<()>| {
            (0..input.len()).try_for_each(|index| {
                let batch = input.read(index, std::iter::once(self.columns.keys[dim]))?;
                self.resources.proceed(batch.len)?;
                visit(coder.encode(&batch.arrays[0])?)
            })
        };
        if Tally::bytes_for(null, self.rows) <= self.budget / 2 {
            let mut tally = Tally::new(null, self.rows);
            for_each_batch(&mut |column| {
                tally.add_each(&column);
                Ok(())
            })?;
            return Ok(tally.finish());
        }
        let grid = Grid::new(&[bit_width(null.into()) as u8]);
        let mut sorter = Sorter::new(self.resources, &grid, self.budget / 4 * 3);
        for_each_batch(&mut |column| {
            sorter.push(Batch {
                len: column.len(),
                arrays: vec![array_of(column)],
            })
        })?;
        let (mut profile, mut last, mut count) = (Profile::EMPTY, 0, 0);
        sorter.finish(&mut |batch| {
            for &coordinate in coordinates(&batch.arrays[0]) {
                if coordinate != last {
                    profile.note(last..last + 1, std::mem::take(&mut count), null);
                }
                (last, count) = (coordinate, count + 1);
            }
            Ok(())
        })?;
        profile.note(last..last + 1, count, null);
        Ok(profile)
    }

    /// A sorter that has been given each row's point, and then its attributes.
    fn sorted<'a>(&'a self, grid: &'a Grid, mut input: Shelf) -> Result<Sorter<'a>> {
        let coders: Vec<Coder> = (0..grid.arity()).map(|dim| self.coder(dim)).collect();
        let mut sorter = Sorter::new(self.resources, grid, self.budget / 4 * 3);
        for index in 0..input.len() {
            let mut batch = input.read(
                index,
                self.columns
                    .keys
                    .iter()
                    .copied()
                    .chain(self.columns.attributes()),
            )?;
            for (array, coder) in batch.arrays.iter_mut().zip(&coders) {
                *array = array_of(coder.encode(array)?);
            }
            self.resources.proceed(batch.len)?;
            sorter.push(batch)?;
        }
        Ok(sorter)
    }

    /// Sorts attributes from Morton order into that of the tree's rows, and writes them.
    fn write_attributes(
        &self,
        mut input: Shelf,
        tree: &mut WrittenTree<Spool>,
        out: &mut SectionWriter,
    ) -> Result<Vec<StoredAttribute>> {
        let (encodings, grid) = (
            &self.design.encodings,
            Grid::new(&[bit_width(self.rows as u64) as u8]),
        );
        let mut sorter = Sorter::new(self.resources, &grid, self.budget / 2);
        for index in 0..input.len() {
            let mut batch = input.read(index, 0..encodings.len())?;
            batch.arrays.insert(0, array_of(tree.next_rows(batch.len)?));
            sorter.push(batch)?;
        }
        let mut sorted = Shelf::new(self.resources.spool());
        drop(input);
        sorter.finish(&mut |batch| {
            sorted.push(&Batch {
                arrays: batch.arrays[1..].to_vec(),
                ..batch
            })
        })?;
        let fields = self.columns.attributes().zip(encodings).enumerate();
        fields
            .map(|(column, (field, encoding))| {
                self.write_attribute(field, encoding, (&mut sorted, column), out)
            })
            .collect()
    }

    fn write_attribute(
        &self,
        field: usize,
        encoding: &Encoding,
        (sorted, column): (&mut Shelf, usize),
        out: &mut SectionWriter,
    ) -> Result<StoredAttribute> {
        let mut writer = AttributeWriter::new(
            encoding,
            self.columns.stored_type(field),
            self.resources.spool(),
        );
        let mut blocks: Vec<(usize, Extent)> = Vec::new();
        for index in 0..sorted.len() {
            let batch = sorted.read(index, std::iter::once(column))?;
            self.resources.proceed(batch.len)?;
            if let Written::Block(block) = writer.push(&batch.arrays[0])? {
                blocks.push((batch.len, out.array(&block)?));
            }
        }
        let Some(packed) = writer.finish()? else {
            return Ok(StoredAttribute::Plain(blocks));
        };
        let packed = out.section(|out: &mut dyn Write| Ok(packed.copy_to(out)?))?;
        Ok(match encoding {
            Encoding::Coded(values) => StoredAttribute::Coded {
                codes: packed,
                dictionary: out.values(values, &self.resources.spool())?,
            },
            _ => StoredAttribute::Words(packed),
        })
    }
}

/// Finds the coordinates of keys, even where a hash table of all values would not fit.
struct Coder<'a> {
    values: &'a Values,
    encoder: Option<Encoder<'a>>,
}

impl Coder<'_> {
    fn encode(&self, array: &ArrayRef) -> Result<Vec<u32>> {
        if let Some(encoder) = &self.encoder {
            return encoder.encode(array);
        }
        let kind = if matches!(self.values, Values::Bytes(_)) {
            KeyKind::Bytes
        } else {
            KeyKind::Word
        };
        let own = distinct_values(kind, std::slice::from_ref(array), |_| Ok(()))?;
        let mut coordinates = Encoder::new(&own).encode(array)?;
        own.map_to(self.values, true).apply(&mut coordinates);
        Ok(coordinates)
    }
}
