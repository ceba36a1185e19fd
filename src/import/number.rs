//! Numbers as people spell them.

/// What marks a cell as missing in a column that is otherwise of one type.
const MISSING: &[&str] = &[
    "na", "n/a", "#n/a", "#na", "<na>", "null", "none", "nil", "nat", "nan", "-", "–", "—", "?",
    ".",
];
/// What a spreadsheet writes where a formula failed.
const ERROR_CELLS: &[&str] = &[
    "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!",
    "#ERROR!",
];
const CURRENCIES: [char; 6] = ['$', '€', '£', '¥', '₹', '₽'];

pub fn is_error_cell(value: &[u8]) -> bool {
    ERROR_CELLS.iter().any(|cell| cell.as_bytes() == value)
        || (value.starts_with(b"Err:") && value.len() == 7)
}

pub fn is_missing(value: &str) -> bool {
    MISSING.iter().any(|mark| mark.eq_ignore_ascii_case(value)) || is_error_cell(value.as_bytes())
}

/// Whether a field reads as a plain number, with either decimal separator.
pub fn is_number(field: &[u8]) -> bool {
    let digits = field
        .strip_prefix(b"-")
        .or(field.strip_prefix(b"+"))
        .unwrap_or(field);
    digits
        .first()
        .is_some_and(|first| first.is_ascii_digit() || *first == b'.')
        && std::str::from_utf8(digits)
            .is_ok_and(|text| text.replacen(',', ".", 1).parse::<f64>().is_ok())
}

#[derive(Clone, Debug, PartialEq)]
pub struct Number {
    /// Without grouping or a currency, and with a point for decimals.
    pub plain: String,
    pub currency: Option<char>,
    /// Whether it has no fraction, no exponent, and is not a word such as `Infinity`.
    pub is_integer: bool,
    /// Whether it is written as ids and codes are: `007`, or `+44`.
    pub has_leading_zero: bool,
    pub has_plus: bool,
}

impl Number {
    /// `decimal` is `.` or `,`. The other, a blank or an apostrophe may stand between thousands.
    pub fn parse(value: &str, decimal: char) -> Option<Self> {
        let bracketed = value
            .strip_prefix('(')
            .and_then(|rest| rest.strip_suffix(')'));
        let (mut rest, mut signs, mut currency) = (
            bracketed.unwrap_or(value),
            String::from(bracketed.map_or("", |_| "-")),
            None,
        );
        for at_start in [true, false] {
            while let Some(mark) = if at_start {
                rest.chars().next()
            } else {
                rest.chars().next_back()
            } {
                match mark {
                    '-' | '−' => signs.push('-'),
                    '+' if at_start => signs.push('+'),
                    _ if CURRENCIES.contains(&mark) && currency.is_none() => currency = Some(mark),
                    _ if mark.is_whitespace() => {}
                    _ => break,
                }
                rest = if at_start {
                    &rest[mark.len_utf8()..]
                } else {
                    &rest[..rest.len() - mark.len_utf8()]
                };
            }
        }
        let mut plain = String::from(match signs.as_str() {
            "-" => "-",
            "" | "+" => "",
            _ => return None,
        });
        let (digits, exponent) = rest.split_at(rest.find(['e', 'E']).unwrap_or(rest.len()));
        let (whole, fraction) = digits
            .split_once(decimal)
            .map_or((digits, None), |(whole, fraction)| (whole, Some(fraction)));
        let is_word = ["inf", "infinity", "nan"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(rest));
        if is_word {
            plain.push_str(rest);
        } else {
            plain.extend(
                is_grouped_digits(whole, decimal)
                    .then(|| whole.chars().filter(char::is_ascii_digit))?,
            );
            plain.extend(
                fraction
                    .into_iter()
                    .flat_map(|fraction| [".", fraction])
                    .chain([exponent]),
            );
            plain
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite())?;
        }
        Some(Self {
            plain,
            currency,
            is_integer: !is_word && fraction.is_none() && exponent.is_empty(),
            has_leading_zero: matches!(whole.as_bytes(), [b'0', _, ..]),
            has_plus: signs == "+",
        })
    }

    pub fn float(&self) -> f64 {
        self.plain.parse().unwrap_or(f64::NAN)
    }

    /// Its exact value, if that is whole.
    pub fn whole(&self) -> Option<i128> {
        let (digits, exponent) = self
            .plain
            .split_once(['e', 'E'])
            .unwrap_or((&self.plain, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let all = [whole, fraction].concat();
        let significant = all.trim_end_matches('0');
        if matches!(significant, "" | "-") {
            return Some(0);
        }
        let zeros = i64::from(exponent.parse::<i32>().ok()?)
            + (all.len() - significant.len()) as i64
            - fraction.len() as i64;
        significant
            .parse::<i128>()
            .ok()?
            .checked_mul(10i128.checked_pow(zeros.try_into().ok()?)?)
    }
}

/// Whether `whole` is digits, in groups of three with one mark between them if any. In India, all
/// groups but the last have two.
fn is_grouped_digits(whole: &str, decimal: char) -> bool {
    let Some(mark) = whole.chars().find(|own| !own.is_ascii_digit()) else {
        return true;
    };
    let groups: Vec<&str> = whole.split(mark).collect();
    let [first, middle @ .., last] = &groups[..] else {
        return false;
    };
    let all_have = |len: usize| middle.iter().all(|group| group.len() == len);
    mark != decimal
        && ".,'’ \u{A0}\u{202F}\u{2009}".contains(mark)
        && groups
            .iter()
            .all(|group| group.bytes().all(|byte| byte.is_ascii_digit()))
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && (all_have(3) || (mark == ',' && first.len() < 3 && all_have(2)))
}
