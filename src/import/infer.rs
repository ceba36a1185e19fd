//! Choosing the narrowest type that keeps every value of a column apart, and saying why if that is text.

use std::hash::BuildHasher;

use arrow::datatypes::DataType;
use hashbrown::{DefaultHashBuilder, HashMap};

use super::chunks::Text;
use super::conversion::{Conversion, boolean};
use super::fault::{BadValue, Cell};
use super::number::Number;
use super::reading::{Calendar, Moments, Numbers, Reading, Style};
use super::time::DateFormat;

/// What a column is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Value,
    /// Two spellings of one fraction must stay apart.
    MayBeId,
    /// The two ends of an edge. They are never fractions.
    Ends,
    /// The format says that they are no numbers. It has no other way to write a time.
    Strings,
}

pub struct Inferred {
    pub conversion: Conversion,
    pub warning: Option<BadValue>,
}

/// The column is called `name`. Unless it `is_text`, it was read as integers.
pub fn infer(
    text: Text,
    is_text: bool,
    name: &str,
    role: Role,
    style: Style,
) -> Result<Inferred, BadValue> {
    let inferred = match is_text {
        true => of_text(text, role, style)?,
        false => Inferred {
            conversion: Conversion::Integers,
            warning: None,
        },
    };
    let decimal = match inferred.conversion {
        Conversion::Integers => b'.',
        Conversion::Numbers(decimal, _) => decimal,
        _ => return Ok(inferred),
    };
    let Some(cell) = first_serial(text, name, role, |value| style.float(value, decimal))? else {
        return Ok(inferred);
    };
    if matches!(style.settings.date_format, Some(DateFormat::Serial)) {
        let serials = style.moments_with(text, Calendar::Serial)?;
        if serials.reading.fits() {
            return Ok(Inferred {
                conversion: Conversion::Moments(Calendar::Serial, serials.span.data_type()),
                warning: None,
            });
        }
    }
    let warning = cell.blame(|value| format!("{value} was read as a number; if it is a spreadsheet's date, set the option 'date_format' to 'serial'"));
    Ok(Inferred {
        warning: inferred.warning.or(Some(warning)),
        ..inferred
    })
}

/// The first of a column of numbers that look like a spreadsheet's dates, by their size and its name.
fn first_serial(
    text: Text,
    name: &str,
    role: Role,
    number: impl Fn(&str) -> Option<f64>,
) -> Result<Option<Cell>, BadValue> {
    const WORDS: [&str; 10] = [
        "date",
        "day",
        "time",
        "timestamp",
        "datetime",
        "when",
        "at",
        "on",
        "created",
        "ts",
    ];
    let days = match (name.split('_').any(|word| WORDS.contains(&word)), role) {
        (true, _) => 20_000.0..70_000.0,
        (false, Role::Value) => 43_000.0..48_000.0,
        _ => return Ok(None),
    };
    match text.any(|value| number(value).is_some_and(|day| !days.contains(&day)))? {
        true => Ok(None),
        false => text.find(|_, value| number(value).is_some()),
    }
}

fn of_text(text: Text, role: Role, style: Style) -> Result<Inferred, BadValue> {
    let stays = |warning: Option<BadValue>| Inferred {
        conversion: Conversion::Text {
            has_escapes: text.has_escapes,
        },
        warning,
    };
    let moments = style.moments(text)?;
    if moments.reading.fits() && moments.reading.fitting > 0 {
        return Ok(of_moments(moments).unwrap_or_else(|doubt| stays(Some(doubt))));
    } else if role == Role::Strings {
        return Ok(stays(None));
    }
    let booleans = Reading::of(text, |_, value| boolean(value).is_some())?;
    if booleans.fits() && booleans.fitting > 0 && role != Role::Ends {
        return Ok(with_errors_noted(Conversion::Booleans, &booleans));
    }

    // Among fractions or negative numbers, `+7` is a number too.
    let is_signed = role == Role::Value
        && text.any(|value| value.bytes().any(|byte| b"-.,".contains(&byte)))?;
    let keeps = |number: &Number| {
        !number.has_leading_zero
            && (is_signed || !number.has_plus || !number.is_integer)
            && (role != Role::Ends || number.whole().is_some())
    };
    let numbers = style.numbers(text, keeps)?;
    if numbers.reading.fits() && numbers.has_value {
        return Ok(match type_of_numbers(text, &numbers, role, style)? {
            Ok(data_type) => {
                let inferred = with_errors_noted(
                    Conversion::Numbers(numbers.decimal, data_type),
                    &numbers.reading,
                );
                Inferred {
                    warning: numbers.doubt.or(inferred.warning),
                    ..inferred
                }
            }
            Err(cell) => stays(cell.map(|cell| {
                misfit(
                    &cell,
                    "would not keep its value as a number, beside the others",
                    "declare the column's type",
                )
            })),
        });
    }
    // One end may be numbers and the other names. So it is the misfit's own column that must be nearly of one kind.
    let (mut numbers, mut moments) = (numbers.reading, moments.reading);
    if let (Some(cell), [_, _]) = (&numbers.first_misfit, text.columns) {
        let own = Text {
            columns: &[cell.place.column],
            ..text
        };
        (numbers, moments) = (
            style.numbers_with(own, b'.', &keeps)?.reading,
            style.moments(own)?.reading,
        );
    }
    let warning = nearly(&numbers, "number").or_else(|| nearly(&moments, "date or time"));
    Ok(stays(if warning.is_none() && role == Role::Value {
        with_a_unit(text)?
    } else {
        warning
    }))
}

/// Fails with the reason if they must stay text.
fn of_moments(moments: Moments) -> Result<Inferred, BadValue> {
    let mixed = moments.local.zip(moments.zoned).map(|(local, zoned)| {
        let later = if local.place > zoned.place { local } else { zoned };
        later.blame(|value| format!("some times have a zone and some, as before {value}, differ; declare it as TIMESTAMP to take all as UTC"))
    });
    match moments.doubt.or(mixed) {
        Some(doubt) => Err(BadValue {
            cause: format!("which stays text, {}", doubt.cause),
            ..doubt
        }),
        None => Ok(with_errors_noted(
            Conversion::Moments(moments.calendar, moments.span.data_type()),
            &moments.reading,
        )),
    }
}

/// A warning if most values are of this `kind`.
fn nearly(reading: &Reading, kind: &str) -> Option<BadValue> {
    let cell = reading
        .first_misfit
        .as_ref()
        .filter(|_| reading.misfits <= reading.fitting)?;
    let remedy = match (reading.misfits, cell.place.row, kind) {
        (1, 0, _) => {
            "if it is part of the header, set the option 'header_rows' to '2' or 'skip_rows'; if it marks a missing value, set 'null_value'"
        }
        (.., "number") => "correct it, or set the option 'null_value' to it",
        _ => "correct it, or set the option 'date_format' or 'null_value'",
    };
    Some(misfit(
        cell,
        &format!("is no {kind}, though most values are"),
        remedy,
    ))
}

fn misfit(cell: &Cell, fault: &str, remedy: &str) -> BadValue {
    cell.blame(|value| format!("which stays text, {value} {fault}; {remedy}"))
}

/// A warning if all values are a number and the same unit.
fn with_a_unit(text: Text) -> Result<Option<BadValue>, BadValue> {
    let Some(first) = text.find(|_, _| true)? else {
        return Ok(None);
    };
    let is_numeric = |own: char| own.is_ascii_digit() || "+-.,".contains(own);
    let unit = first.value.trim_start_matches(is_numeric).trim_start();
    if unit.is_empty() || unit.len() == first.value.len() || unit.contains(is_numeric) {
        return Ok(None);
    }
    let numbers = Reading::of(text, |_, value| {
        value
            .strip_suffix(unit)
            .is_some_and(|rest| rest.trim_end().chars().all(is_numeric))
    })?;
    let remedy = format!("to read the numbers, set the option 'unit' to '{unit}'");
    Ok(numbers
        .fits()
        .then(|| misfit(&first, "is a number with a unit", &remedy)))
}

fn with_errors_noted(conversion: Conversion, reading: &Reading) -> Inferred {
    let warning = reading.first_error.as_ref().map(|cell| {
        cell.blame(|value| {
            format!("the spreadsheet's error {value} was read as NULL, as are any others")
        })
    });
    Inferred {
        conversion,
        warning,
    }
}

/// There is none if they must stay text. Then there is a cell to blame, unless they are plainly ids.
fn type_of_numbers(
    text: Text,
    numbers: &Numbers,
    role: Role,
    style: Style,
) -> Result<Result<DataType, Option<Cell>>, BadValue> {
    let integers = match (numbers.exceeds_signed, numbers.exceeds_unsigned) {
        (false, _) => Some(DataType::Int64),
        (_, false) => Some(DataType::UInt64),
        _ => None,
    };
    if numbers.foreign.is_some() {
        return Ok(Err(numbers.foreign.clone()));
    } else if role == Role::Ends || !numbers.has_fraction {
        return Ok(integers.ok_or(None));
    }
    // A float would alter a long whole number, or make one id of `1.1` and `1.10`.
    let altered = match (role, &numbers.long_whole) {
        (Role::MayBeId, None) => {
            second_spelling(text, |value| style.float(value, numbers.decimal))?
        }
        (Role::MayBeId, long) => long.clone(),
        _ => numbers.long_integer.clone(),
    };
    Ok(if altered.is_some() {
        integers.ok_or(altered)
    } else {
        Ok(DataType::Float64)
    })
}

/// A value that is written otherwise than an equal one before it. Under a memory limit, each pass looks at a share of them.
fn second_spelling(
    text: Text,
    float: impl Fn(&str) -> Option<f64>,
) -> Result<Option<Cell>, BadValue> {
    /// Of a block. A share's hash table then takes about a quarter of the limit.
    const BYTES_PER_ROW: usize = 4;
    let (resources, hasher) = (&text.chunks.resources, DefaultHashBuilder::default());
    let passes = if resources.can_spill() {
        (text.chunks.rows() * BYTES_PER_ROW).div_ceil(resources.block_bytes()) as u64
    } else {
        1
    };
    for pass in 0..passes {
        let mut spellings = HashMap::new();
        let found = text.find(|_, value| {
            let bits = float(value)
                .map(|own| (own + 0.0).to_bits())
                .filter(|bits| passes == 1 || hasher.hash_one(bits) % passes == pass);
            let spelling = hasher.hash_one(value);
            bits.is_some_and(|bits| *spellings.entry(bits).or_insert(spelling) != spelling)
        })?;
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
