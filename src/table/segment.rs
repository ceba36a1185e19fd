//! Rows that were built together: one immutable tree, with its dictionaries and attributes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use datafusion::common::Result;

use super::attribute::Attribute;
use super::columns::{Columns, MAX_KEYS};
use super::encoding::Values;
use super::fields::{read_number, read_values};
use super::part::Part;
use super::profile::Profile;
use crate::quadtree::{Corrupt, Quadtree, Region};

/// What a segment says of itself before its tree is read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub rows: usize,
    pub points: usize,
    pub full_points: usize,
    /// By dimension.
    pub keys: Vec<KeySummary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySummary {
    /// Columns with many values in common share a dictionary, which makes self-joins free.
    /// Dictionaries are numbered in the order of first use.
    pub dictionary: usize,
    /// The number of values, and whether they are a span.
    pub len: u32,
    pub is_span: bool,
    pub profile: Profile,
}

#[derive(Clone, Debug)]
pub struct Index {
    pub tree: Arc<Quadtree>,
    /// By dimension.
    pub values: Vec<Arc<Values>>,
}

#[derive(Debug)]
pub struct Segment {
    pub columns: Arc<Columns>,
    pub summary: Summary,
    /// In the order of the tree's rows.
    pub attributes: Vec<Attribute>,
    index: Part<Index>,
    /// The verdict on the whole tree and the summary, and the points that have been checked before that.
    verdict: OnceLock<Result<(), Corrupt>>,
    points_checked: AtomicUsize,
}

impl KeySummary {
    /// Of the dimensions with these `values` and `profiles`.
    pub fn of(values: &[Arc<Values>], profiles: impl IntoIterator<Item = Profile>) -> Vec<Self> {
        let dictionaries = distinct(values);
        let summary = |(values, profile): (&Arc<Values>, Profile)| Self {
            dictionary: dictionaries
                .iter()
                .take_while(|own| !Arc::ptr_eq(own, values))
                .count(),
            len: values.len(),
            is_span: matches!(**values, Values::Span { .. }),
            profile,
        };
        values.iter().zip(profiles).map(summary).collect()
    }

    pub fn has_nulls(&self) -> bool {
        self.profile.nulls > 0
    }

    /// The number of coordinates.
    pub fn size(&self) -> u32 {
        self.len + u32::from(self.has_nulls())
    }
}

/// Each of the dimensions' `values` once, in the order of first use.
pub fn distinct(values: &[Arc<Values>]) -> Vec<&Arc<Values>> {
    let is_first = |&dim: &usize| {
        !values[..dim]
            .iter()
            .any(|own| Arc::ptr_eq(own, &values[dim]))
    };
    (0..values.len())
        .filter(is_first)
        .map(|dim| &values[dim])
        .collect()
}

impl Index {
    fn summary(&self, profiles: impl IntoIterator<Item = Profile>) -> Summary {
        Summary {
            rows: self.tree.row_count(),
            points: self.tree.points(),
            full_points: self.tree.full_points(),
            keys: KeySummary::of(&self.values, profiles),
        }
    }

    /// The profile of each dimension, from its points.
    pub fn profiles(&self) -> Vec<Profile> {
        Profile::of_tree(
            &self.tree,
            &self
                .values
                .iter()
                .map(|values| values.len())
                .collect::<Vec<_>>(),
        )
    }
}

impl Segment {
    /// One whose tree is known to be sound.
    pub fn new(
        columns: Arc<Columns>,
        index: Index,
        profiles: Vec<Profile>,
        attributes: Vec<Attribute>,
    ) -> Self {
        Self::stored(
            columns,
            index.summary(profiles),
            Part::ready(index),
            attributes,
        )
        .trusted()
    }

    pub fn stored(
        columns: Arc<Columns>,
        summary: Summary,
        index: Part<Index>,
        attributes: Vec<Attribute>,
    ) -> Self {
        Self {
            columns,
            summary,
            attributes,
            index,
            verdict: OnceLock::new(),
            points_checked: AtomicUsize::new(0),
        }
    }

    /// For one that this process has written: the checksums alone will vouch for its tree.
    pub fn trusted(self) -> Self {
        Self {
            verdict: OnceLock::from(Ok(())),
            ..self
        }
    }

    /// Its tree and dictionaries, all checked.
    pub fn index(&self) -> Result<&Index> {
        let index = self.index.get(|bytes| self.open_index(bytes))?;
        let check = || {
            index.tree.check(&self.sizes())?;
            // DataFusion answers aggregates from these.
            let profiles = self.summary.keys.iter().map(|key| key.profile);
            Corrupt::unless(
                profiles.eq(index.profiles()),
                "a column's statistics do not match its rows",
            )
        };
        self.verdict
            .get_or_init(check)
            .as_ref()
            .map(|()| index)
            .map_err(|cause| self.index.damage(cause))
    }

    /// As [`Self::index`], but the tree may be read only within the region that `region_of` gives.
    pub fn index_within(
        &self,
        region_of: impl FnOnce(&Index) -> Result<Region>,
    ) -> Result<(&Index, Region)> {
        let index = self.index.get(|bytes| self.open_index(bytes))?;
        let region = region_of(index)?;
        if self.verdict.get().is_none() && !region.is_everywhere() {
            // Once such checks add up to a good part of the tree, it is checked for good.
            let most = (self.summary.points / 4).saturating_sub(self.points_checked.load(Relaxed));
            let checked = index.tree.check_region(&region, &self.sizes(), most);
            if let Some(points) = checked.map_err(|cause| self.index.damage(&cause))? {
                self.points_checked.fetch_add(points, Relaxed);
                return Ok((index, region));
            }
        }
        Ok((self.index()?, region))
    }

    /// By dimension: its values.
    pub fn values(&self) -> Result<&[Arc<Values>]> {
        Ok(&self.index.get(|bytes| self.open_index(bytes))?.values)
    }

    /// Its index, if all of it has been checked.
    pub fn checked_index(&self) -> Option<&Index> {
        self.index
            .peek()
            .filter(|_| matches!(self.verdict.get(), Some(Ok(()))))
    }

    fn sizes(&self) -> Vec<u32> {
        self.summary.keys.iter().map(KeySummary::size).collect()
    }

    fn open_index(&self, mut bytes: Bytes) -> Result<Index, Corrupt> {
        let Summary {
            keys, full_points, ..
        } = &self.summary;
        let dictionaries =
            (0..read_number(&mut bytes, MAX_KEYS)?).map(|_| read_values(&mut bytes).map(Arc::new));
        let dictionaries: Vec<Arc<Values>> = dictionaries.collect::<Result<_, _>>()?;
        let values = key_values(
            &self.columns,
            &dictionaries,
            keys.iter().map(|key| key.dictionary),
        )?;
        let index = Index {
            tree: Arc::new(Quadtree::open(&mut bytes, keys.len(), *full_points)?),
            values,
        };
        let is_sound =
            bytes.is_empty() && index.summary(keys.iter().map(|key| key.profile)) == self.summary;
        Corrupt::unless(is_sound, "a tree does not match its summary").map(|()| index)
    }

    pub fn size_in_bytes(&self) -> usize {
        let of_index = |index: &Index| {
            index.tree.size_in_bytes()
                + distinct(&index.values)
                    .iter()
                    .map(|values| values.size_in_bytes())
                    .sum::<usize>()
        };
        self.index.size_in_bytes(of_index)
            + self
                .attributes
                .iter()
                .map(Attribute::size_in_bytes)
                .sum::<usize>()
    }
}

/// The values of each key, given the number of its dictionary.
pub fn key_values(
    columns: &Columns,
    dictionaries: &[Arc<Values>],
    numbers: impl Iterator<Item = usize>,
) -> Result<Vec<Arc<Values>>, Corrupt> {
    let values = |(number, &field): (usize, &usize)| {
        dictionaries
            .get(number)
            .filter(|own| own.suits(columns.data_type(field)))
            .cloned()
    };
    let values: Option<_> = numbers.zip(&columns.keys).map(values).collect();
    values.ok_or_else(|| Corrupt("a key column does not match its values".to_owned()))
}
