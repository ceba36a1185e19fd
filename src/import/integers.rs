//! The usual row of an edge list, read without splitting it first: whole numbers with one byte between them.

use super::delimiter::Delimiter;
use super::settings::Settings;

pub struct IntegerRow {
    separators: [u8; 2],
    /// Those of the row that was read last.
    pub values: Vec<i64>,
}

impl IntegerRow {
    /// `None` if the settings give a digit some other meaning.
    pub fn new(width: usize, delimiter: Delimiter, settings: &Settings) -> Option<Self> {
        let separators = match delimiter {
            Delimiter::Byte(byte) => [byte; 2],
            Delimiter::Blanks => [b' ', b'\t'],
            Delimiter::Text(..) => return None,
        };
        let mut marks = (separators.iter().chain(&settings.quote))
            .chain(settings.comment.iter().flatten())
            .chain(settings.null_value.iter().flat_map(|null| null.first()));
        let is_plain = separators[0].is_ascii() && separators[0] != 0;
        (width > 0 && is_plain && !marks.any(u8::is_ascii_digit)).then(|| Self {
            separators,
            values: vec![0; width],
        })
    }

    /// The length of the first line of `text` with its ending, if it is such a row. Some that are,
    /// such as those at the very end of `text`, are left to the general reader too.
    #[inline]
    pub fn read(&mut self, text: &[u8]) -> Option<usize> {
        let mut rest = text;
        for (column, value) in self.values.iter_mut().enumerate() {
            if column > 0 {
                let (separator, after) = rest.split_first()?;
                rest = self.separators.contains(separator).then_some(after)?;
            }
            (*value, rest) = leading_integer(rest)?;
        }
        match rest {
            [b'\n', after @ ..] | [b'\r', b'\n', after @ ..] => Some(text.len() - after.len()),
            _ => None,
        }
    }
}

/// The number that `text` starts with, if it prints the same way, and what follows it.
#[inline]
fn leading_integer(text: &[u8]) -> Option<(i64, &[u8])> {
    const EACH_BYTE: u64 = u64::MAX / 255;
    // The first eight bytes at once, since a loop's end would be mispredicted.
    let digits = u64::from_le_bytes(*text.first_chunk()?) ^ (0x30 * EACH_BYTE);
    let above_nine = (digits.wrapping_add(0x76 * EACH_BYTE) | digits) & (0x80 * EACH_BYTE);
    let mut length = above_nine.trailing_zeros() as usize / 8;
    if length == 0 || (length > 1 && text[0] == b'0') {
        return None;
    }
    let ones = digits << (64 - 8 * length);
    let twos = (ones.wrapping_mul((10 << 8) + 1) >> 8) & 0x00FF_00FF_00FF_00FF;
    let fours = (twos.wrapping_mul((100 << 16) + 1) >> 16) & 0x0000_FFFF_0000_FFFF;
    let mut value = (fours.wrapping_mul((10_000 << 32) + 1) >> 32) as i64;
    while let Some(digit @ b'0'..=b'9') = text.get(length) {
        value = value.checked_mul(10)?.checked_add((digit - b'0').into())?;
        length += 1;
    }
    Some((value, &text[length..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leading_integer_is_the_one_that_prints_as_its_digits() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let digits: String = (0..random.usize(..22)).map(|_| random.digit(10)).collect();
            let mut rest: Vec<u8> = (0..8).map(|_| random.u8(..)).collect();
            rest[0] = if rest[0].is_ascii_digit() {
                b','
            } else {
                rest[0]
            };
            let expected = digits
                .parse()
                .ok()
                .filter(|own: &i64| own.to_string() == digits);
            assert_eq!(
                leading_integer(&[digits.as_bytes(), &rest].concat()),
                expected.map(|value| (value, &rest[..])),
                "{digits}"
            );
        }
    }
}
