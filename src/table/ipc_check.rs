//! Checking an Arrow IPC stream for what Arrow's decoder takes on trust, and panics without.

use arrow::datatypes::{DataType, UnionMode};
use arrow::ipc::{
    self, DateUnit, Endianness, IntervalUnit, MetadataVersion, Precision, TimeUnit, Type,
    root_as_message,
};

/// Checks a stream of our own. None is compressed, so no length in it can cause a large allocation.
pub fn check_stream(mut stream: &[u8]) -> Option<()> {
    let mut checker = Checker {
        fields: None,
        is_foreign: false,
    };
    while stream != Checker::END {
        stream = &stream[checker.message(stream)?..];
    }
    Some(())
}

/// Checks the messages of one stream or file, in order.
pub struct Checker<'a> {
    fields: Option<Vec<ipc::Field<'a>>>,
    /// Whether another program wrote them. They may then be compressed, and add to a dictionary.
    is_foreign: bool,
}

impl<'a> Checker<'a> {
    /// What follows the last message.
    pub const END: [u8; 8] = [0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 0];

    pub fn foreign() -> Self {
        Self {
            fields: None,
            is_foreign: true,
        }
    }

    /// Checks that it is the first, and has only types that exist.
    pub fn schema(&mut self, schema: ipc::Schema<'a>) -> Option<()> {
        let own: Vec<ipc::Field> = schema.fields()?.iter().collect();
        let is_sound = schema.endianness() == Endianness::Little
            && own.iter().all(|own| check_field(own).is_some());
        (is_sound && self.fields.replace(own).is_none()).then_some(())
    }

    /// The length of the message that `bytes` start with, if it lies within them and has the buffers of the schema.
    pub fn message(&mut self, bytes: &'a [u8]) -> Option<usize> {
        let (length, rest) = bytes.strip_prefix(&[0xFF; 4])?.split_first_chunk()?;
        let (metadata, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        let message = root_as_message(metadata)
            .ok()
            .filter(|message| message.version() == MetadataVersion::V5)?;
        let (body, rest) = rest.split_at_checked(usize::try_from(message.bodyLength()).ok()?)?;
        if let Some(schema) = message.header_as_schema() {
            self.schema(schema)?;
        } else if let Some(dictionary) = message.header_as_dictionary_batch() {
            let field = find_dictionary(self.fields.as_ref()?, dictionary.id())
                .filter(|_| self.is_foreign || !dictionary.isDelta())?;
            let DataType::Dictionary(_, values) = data_type(field) else {
                return None;
            };
            Batch::new(dictionary.data()?, body, self.is_foreign)?.check(&values)?;
        } else {
            let mut batch = Batch::new(message.header_as_record_batch()?, body, self.is_foreign)?;
            self.fields
                .as_ref()?
                .iter()
                .try_for_each(|&field| batch.check(&data_type(field)))?;
        }
        Some(bytes.len() - rest.len())
    }
}

/// The length that a compressed buffer states, if any codec could reach it.
fn decompressed_length(buffer: &[u8]) -> Option<usize> {
    const GREATEST_RATIO: usize = 1 << 15;
    let Some((stated, rest)) = buffer.split_first_chunk() else {
        return buffer.is_empty().then_some(0);
    };
    match i64::from_le_bytes(*stated) {
        -1 => Some(rest.len()),
        stated => usize::try_from(stated)
            .ok()
            .filter(|length| length / GREATEST_RATIO <= rest.len()),
    }
}

fn data_type(field: ipc::Field) -> DataType {
    arrow::datatypes::Field::from(field).data_type().clone()
}

fn children<'a>(field: &ipc::Field<'a>) -> Vec<ipc::Field<'a>> {
    field.children().into_iter().flatten().collect()
}

fn find_dictionary<'a>(fields: &[ipc::Field<'a>], id: i64) -> Option<ipc::Field<'a>> {
    fields.iter().find_map(|field| match field.dictionary() {
        Some(dictionary) if dictionary.id() == id => Some(*field),
        _ => find_dictionary(&children(field), id),
    })
}

fn check_field(field: &ipc::Field) -> Option<()> {
    let is_integer = |int: ipc::Int| matches!(int.bitWidth(), 8 | 16 | 32 | 64);
    let is_unit = |unit: TimeUnit| TimeUnit::ENUM_VALUES.contains(&unit);
    let children = children(field);
    children.iter().try_for_each(check_field)?;
    let is_sound = match field.type_type() {
        Type::Null | Type::Bool | Type::Struct_ => true,
        Type::Binary
        | Type::LargeBinary
        | Type::BinaryView
        | Type::Utf8
        | Type::LargeUtf8
        | Type::Utf8View => true,
        Type::Int => is_integer(field.type_as_int()?),
        Type::FixedSizeBinary => field.type_as_fixed_size_binary()?.byteWidth() >= 0,
        Type::FloatingPoint => {
            Precision::ENUM_VALUES.contains(&field.type_as_floating_point()?.precision())
        }
        Type::Date => DateUnit::ENUM_VALUES.contains(&field.type_as_date()?.unit()),
        Type::Time => field.type_as_time().is_some_and(|time| {
            is_unit(time.unit())
                && time.bitWidth()
                    == if time.unit() <= TimeUnit::MILLISECOND {
                        32
                    } else {
                        64
                    }
        }),
        Type::Timestamp => is_unit(field.type_as_timestamp()?.unit()),
        Type::Duration => is_unit(field.type_as_duration()?.unit()),
        Type::Interval => IntervalUnit::ENUM_VALUES.contains(&field.type_as_interval()?.unit()),
        Type::Decimal => field.type_as_decimal().is_some_and(|decimal| {
            u8::try_from(decimal.precision()).is_ok()
                && i8::try_from(decimal.scale()).is_ok()
                && matches!(decimal.bitWidth(), 32 | 64 | 128 | 256)
        }),
        Type::List | Type::LargeList | Type::ListView | Type::LargeListView => children.len() == 1,
        Type::FixedSizeList => {
            children.len() == 1 && field.type_as_fixed_size_list()?.listSize() >= 0
        }
        Type::Map => {
            let is_entry = |entry: &ipc::Field| matches!(data_type(*entry), DataType::Struct(both) if both.len() == 2);
            field.type_as_map().is_some() && matches!(&children[..], [entry] if is_entry(entry))
        }
        Type::RunEndEncoded => {
            matches!(&children[..], [ends, _] if data_type(*ends).is_run_ends_type())
        }
        Type::Union => {
            let union = field.type_as_union()?;
            let mut ids: Vec<i32> = union.typeIds().map_or_else(
                || (0..children.len() as i32).collect(),
                |ids| ids.iter().collect(),
            );
            let count = ids.len();
            ids.sort_unstable();
            ids.dedup();
            ipc::UnionMode::ENUM_VALUES.contains(&union.mode())
                && (count, ids.len()) == (children.len(), children.len())
                && ids.iter().all(|id| (0..128).contains(id))
        }
        _ => false,
    };
    let has_sound_keys = field
        .dictionary()
        .is_none_or(|dictionary| dictionary.indexType().is_some_and(is_integer));
    (is_sound && has_sound_keys).then_some(())
}

/// What is left of a batch's arrays, as the decoder takes them.
struct Batch {
    /// Each array's length, and its number of NULLs.
    nodes: std::vec::IntoIter<(usize, usize)>,
    buffer_lengths: std::vec::IntoIter<usize>,
    text_buffer_counts: std::vec::IntoIter<i64>,
}

impl Batch {
    fn new(batch: ipc::RecordBatch, body: &[u8], may_be_compressed: bool) -> Option<Self> {
        let is_compressed = batch.compression().is_some();
        let count = |number: i64| u32::try_from(number).ok().map(|number| number as usize);
        let nodes = batch
            .nodes()?
            .iter()
            .map(|node| count(node.length()).zip(count(node.null_count())));
        let lengths = batch.buffers()?.iter().map(|buffer| {
            let (offset, length) = (
                usize::try_from(buffer.offset()).ok()?,
                usize::try_from(buffer.length()).ok()?,
            );
            let bytes = body
                .get(offset..offset.checked_add(length)?)
                .filter(|_| offset % 8 == 0)?;
            if is_compressed {
                decompressed_length(bytes)
            } else {
                Some(length)
            }
        });
        (may_be_compressed || !is_compressed).then_some(Self {
            nodes: nodes.collect::<Option<Vec<_>>>()?.into_iter(),
            buffer_lengths: lengths.collect::<Option<Vec<_>>>()?.into_iter(),
            text_buffer_counts: batch
                .variadicBufferCounts()
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .into_iter(),
        })
    }

    /// Takes a buffer of at least `count` whole items of `width` bytes.
    fn buffer(&mut self, count: usize, width: usize) -> Option<()> {
        let length = self.buffer_lengths.next()?;
        (length >= count.checked_mul(width)? && length % width.max(1) == 0).then_some(())
    }

    fn check(&mut self, data_type: &DataType) -> Option<()> {
        use DataType::*;
        let (len, nulls) = self.nodes.next().filter(|(len, nulls)| nulls <= len)?;
        if !matches!(data_type, Null | Union(..) | RunEndEncoded(..)) {
            self.buffer(if nulls > 0 { len.div_ceil(8) } else { 0 }, 1)?;
        }
        let is_large = matches!(
            data_type,
            LargeBinary | LargeUtf8 | LargeList(_) | LargeListView(_)
        );
        let offset_width = if is_large { 8 } else { 4 };
        match data_type {
            Null => Some(()),
            Boolean => self.buffer(len.div_ceil(8), 1),
            Binary | Utf8 | LargeBinary | LargeUtf8 => self
                .buffer(len, offset_width)
                .and_then(|()| self.buffer(0, 1)),
            BinaryView | Utf8View => {
                self.buffer(len, 16)?;
                (0..usize::try_from(self.text_buffer_counts.next()?).ok()?)
                    .try_for_each(|_| self.buffer(0, 1))
            }
            FixedSizeBinary(width) => self.buffer(len.checked_mul(*width as usize)?, 1),
            List(item) | LargeList(item) | Map(item, _) => self
                .buffer(len, offset_width)
                .and_then(|()| self.check(item.data_type())),
            ListView(item) | LargeListView(item) => (0..2)
                .try_for_each(|_| self.buffer(len, offset_width))
                .and_then(|()| self.check(item.data_type())),
            FixedSizeList(item, _) => self.check(item.data_type()),
            Struct(fields) => fields
                .iter()
                .try_for_each(|field| self.check(field.data_type())),
            RunEndEncoded(ends, values) => self
                .check(ends.data_type())
                .and_then(|()| self.check(values.data_type())),
            Union(fields, mode) => {
                self.buffer(len, 1)?;
                if *mode == UnionMode::Dense {
                    self.buffer(len, 4)?;
                }
                fields
                    .iter()
                    .try_for_each(|(_, field)| self.check(field.data_type()))
            }
            Dictionary(keys, _) => self.buffer(len, keys.primitive_width()?),
            other => self.buffer(len, other.primitive_width()?),
        }
    }
}
