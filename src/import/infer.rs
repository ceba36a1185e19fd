//! Choosing the narrowest type that keeps every value of a column apart, and saying why if that is text.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringViewArray, UInt64Array,
};
use arrow::datatypes::{DataType, Float64Type};

use super::column::as_text;
use super::fault::{BadValue, excerpt};
use super::number::{Number, is_error_cell};
use super::reading::{Guess, Reading, Style};
use super::time::{self, DateFormat, Precision};

/// What a column is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Value,
    /// Two spellings of one fraction must stay apart.
    MayBeId,
    /// The two ends of an edge, one after the other. They are never fractions.
    Ends,
}

pub struct Inferred {
    pub array: ArrayRef,
    pub warning: Option<BadValue>,
}

impl Inferred {
    fn plain(array: ArrayRef) -> Self {
        Self {
            array,
            warning: None,
        }
    }
}

/// `array` is of integers or of text, and the column is called `name`.
pub fn infer(array: &ArrayRef, name: &str, role: Role, style: Style) -> Result<Inferred, BadValue> {
    let inferred = match array.as_string_view_opt() {
        Some(text) => of_text(text, role, style)?,
        None => Inferred::plain(Arc::clone(array)),
    };
    let Some(row) = first_serial(&inferred.array, name, role) else {
        return Ok(inferred);
    };
    let text = as_text(array)?;
    let serials = style.serials(&text);
    Ok(match style.settings.date_format {
        Some(DateFormat::Serial) if serials.fits() => {
            Inferred::plain(time::array_of(&serials.values))
        }
        _ => {
            let cause = format!(
                "{} was read as a number; if it is a spreadsheet's date, set the option 'date_format' to 'serial'",
                excerpt(text.value(row).as_bytes())
            );
            Inferred {
                warning: inferred.warning.or(Some(BadValue { row, cause })),
                ..inferred
            }
        }
    })
}

/// The first row of a column of numbers that look like a spreadsheet's dates, by their size and its name.
fn first_serial(array: &ArrayRef, name: &str, role: Role) -> Option<usize> {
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
        _ => return None,
    };
    let first = (0..array.len())
        .find(|&row| array.is_valid(row))
        .filter(|_| array.data_type().is_numeric())?;
    let are_days = |array: &dyn Array| {
        let numbers = arrow::compute::cast(array, &DataType::Float64);
        numbers.is_ok_and(|numbers| {
            numbers
                .as_primitive::<Float64Type>()
                .iter()
                .flatten()
                .all(|day| days.contains(&day))
        })
    };
    (are_days(&array.slice(first, 1)) && are_days(array)).then_some(first)
}

fn of_text(text: &StringViewArray, role: Role, style: Style) -> Result<Inferred, BadValue> {
    let stays = |warning: Option<BadValue>| Inferred {
        array: Arc::new(text.clone()),
        warning,
    };
    let Guess {
        reading: moments,
        doubt,
    } = style.moments(text);
    if moments.fits() && moments.fitting > 0 {
        let first = |precision: Precision| {
            moments
                .values
                .iter()
                .position(|moment| moment.is_some_and(|own| own.precision == precision))
        };
        let mixed = first(Precision::Local).zip(first(Precision::Utc)).map(|(local, zoned)| {
            let (row, value) = (local.max(zoned), excerpt(text.value(local.max(zoned)).as_bytes()));
            BadValue { row, cause: format!("some times have a zone and some, as before {value}, differ; declare it as TIMESTAMP to take all as UTC") }
        });
        return Ok(match doubt.or(mixed) {
            Some(doubt) => stays(Some(BadValue {
                cause: format!("which stays text, {}", doubt.cause),
                ..doubt
            })),
            None => with_errors_noted(time::array_of(&moments.values), text),
        });
    }
    let booleans = Reading::of(text, |value| {
        ["false", "true"]
            .iter()
            .position(|word| word.eq_ignore_ascii_case(value))
    });
    if booleans.fits() && booleans.fitting > 0 && role != Role::Ends {
        return Ok(with_errors_noted(
            Arc::new(
                booleans
                    .values
                    .iter()
                    .map(|value| value.map(|own| own == 1))
                    .collect::<BooleanArray>(),
            ),
            text,
        ));
    }

    // Among fractions or negative numbers, `+7` is a number too.
    let is_signed = role == Role::Value
        && text
            .iter()
            .flatten()
            .any(|value| value.contains(['-', '.', ',']));
    let keeps = |number: &Number| {
        !number.has_leading_zero
            && (is_signed || !number.has_plus || !number.is_integer)
            && (role != Role::Ends || number.whole().is_some())
    };
    let Guess {
        reading: numbers,
        doubt,
    } = style.numbers(text, keeps)?;
    if numbers.fits()
        && numbers
            .values
            .iter()
            .flatten()
            .any(|number| !number.float().is_nan())
    {
        return Ok(match array_of_numbers(text, &numbers.values, role) {
            Ok(array) if doubt.is_some() => Inferred {
                array,
                warning: doubt,
            },
            Ok(array) => with_errors_noted(array, text),
            Err(row) => stays(row.map(|row| {
                misfit(
                    text,
                    row,
                    "would not keep its value as a number, beside the others",
                    "declare the column's type",
                )
            })),
        });
    }
    let readings = [
        (numbers.fitting, &numbers.misfits, "number"),
        (moments.fitting, &moments.misfits, "date or time"),
    ];
    let nearly = readings
        .into_iter()
        .find(|(fitting, misfits, _)| *fitting > 0 && (1..=*fitting).contains(&misfits.len()));
    let warning = nearly.map(|(_, misfits, kind)| {
        let remedy = match (&misfits[..], kind) {
            ([0], _) => "if it is part of the header, set the option 'header_rows' to '2' or 'skip_rows'; if it marks a missing value, set 'null_value'",
            (_, "number") => "correct it, or set the option 'null_value' to it",
            _ => "correct it, or set the option 'date_format' or 'null_value'",
        };
        misfit(text, misfits[0], &format!("is no {kind}, though most values are"), remedy)
    });
    Ok(stays(warning.or_else(|| {
        with_a_unit(text).filter(|_| role == Role::Value)
    })))
}

fn misfit(text: &StringViewArray, row: usize, fault: &str, remedy: &str) -> BadValue {
    BadValue {
        row,
        cause: format!(
            "which stays text, {} {fault}; {remedy}",
            excerpt(text.value(row).as_bytes())
        ),
    }
}

/// A warning if all values are a number and the same unit.
fn with_a_unit(text: &StringViewArray) -> Option<BadValue> {
    let (row, first) = text
        .iter()
        .enumerate()
        .find_map(|(row, value)| Some((row, value?)))?;
    let is_numeric = |own: char| own.is_ascii_digit() || "+-.,".contains(own);
    let unit = Some(first.trim_start_matches(is_numeric).trim_start())
        .filter(|unit| unit.len() < first.len() && !unit.contains(is_numeric))?;
    let numbers = Reading::of(text, |value| {
        value
            .strip_suffix(unit)?
            .trim_end()
            .chars()
            .all(is_numeric)
            .then_some(())
    });
    (numbers.fits() && !unit.is_empty()).then(|| {
        misfit(
            text,
            row,
            "is a number with a unit",
            &format!("to read the numbers, set the option 'unit' to '{unit}'"),
        )
    })
}

fn with_errors_noted(array: ArrayRef, text: &StringViewArray) -> Inferred {
    let row = text
        .iter()
        .position(|value| value.is_some_and(|value| is_error_cell(value.as_bytes())));
    let warning = row.map(|row| BadValue {
        row,
        cause: format!(
            "the spreadsheet's error {} was read as NULL, as are any others",
            excerpt(text.value(row).as_bytes())
        ),
    });
    Inferred { array, warning }
}

/// Fails if they must stay text, with the row to blame unless they are plainly ids.
fn array_of_numbers(
    text: &StringViewArray,
    numbers: &[Option<Number>],
    role: Role,
) -> Result<ArrayRef, Option<usize>> {
    let rows = || {
        numbers
            .iter()
            .enumerate()
            .filter_map(|(row, number)| Some((row, number.as_ref()?)))
    };
    let currency = rows().find_map(|(_, number)| number.currency);
    if let Some((row, _)) =
        rows().find(|(_, number)| number.currency.is_some() && number.currency != currency)
    {
        return Err(Some(row));
    }
    if role == Role::Ends || rows().all(|(_, number)| number.is_integer) {
        return integers(numbers).ok_or(None);
    }
    // A float would alter a long whole number, or make one id of `1.1` and `1.10`.
    let mut spellings = hashbrown::HashMap::new();
    let is_altered = |&(row, number): &(usize, &Number)| {
        let is_long = (number.is_integer || role == Role::MayBeId)
            && number
                .whole()
                .is_some_and(|whole| whole.unsigned_abs() >= 10u128.pow(15));
        is_long
            || (role == Role::MayBeId
                && *spellings
                    .entry((number.float() + 0.0).to_bits())
                    .or_insert(text.value(row))
                    != text.value(row))
    };
    match rows().find(is_altered) {
        Some((row, _)) => integers(numbers).ok_or(Some(row)),
        None => Ok(Arc::new(
            numbers
                .iter()
                .map(|number| number.as_ref().map(Number::float))
                .collect::<Float64Array>(),
        )),
    }
}

/// The numbers as signed or else unsigned integers, if all are.
fn integers(numbers: &[Option<Number>]) -> Option<ArrayRef> {
    fn all<T: TryFrom<i128>, A: FromIterator<Option<T>>>(numbers: &[Option<Number>]) -> Option<A> {
        numbers
            .iter()
            .map(|number| {
                number
                    .as_ref()
                    .map_or(Some(None), |own| own.whole()?.try_into().ok().map(Some))
            })
            .collect()
    }
    all::<i64, Int64Array>(numbers)
        .map(|array| Arc::new(array) as ArrayRef)
        .or_else(|| Some(Arc::new(all::<u64, UInt64Array>(numbers)?)))
}
