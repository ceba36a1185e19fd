//! What stands between the fields of a row.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    Byte(u8),
    /// The first so many of these bytes.
    Text([u8; 8], usize),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Delimiter {
    pub fn of(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 8];
        bytes.get_mut(..text.len())?.copy_from_slice(text);
        match *text {
            _ if text.is_empty() || text.contains(&b'\r') || text.contains(&b'\n') => None,
            [byte] => Some(Self::Byte(byte)),
            _ => Some(Self::Text(bytes, text.len())),
        }
    }

    /// The bytes to step over after a field.
    #[inline]
    pub fn len(self) -> usize {
        if let Self::Text(_, len) = self {
            len
        } else {
            1
        }
    }

    /// Where it first occurs in `text`.
    #[inline]
    pub fn find(&self, text: &[u8]) -> Option<usize> {
        match self {
            Self::Byte(own) => text.iter().position(|byte| byte == own),
            Self::Text(bytes, len) => memchr::memmem::find(text, &bytes[..*len]),
            Self::Blanks => text.iter().position(|byte| matches!(byte, b' ' | b'\t')),
        }
    }

    /// Whether a byte is a blank that may stand around a field.
    #[inline]
    pub fn is_padding(&self, byte: u8) -> bool {
        matches!(byte, b' ' | b'\t')
            && !matches!(self, Self::Byte(first) | Self::Text([first, ..], _) if *first == byte)
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Byte(byte) => write!(f, "{:?}", char::from(*byte)),
            Self::Text(bytes, len) => write!(f, "{:?}", String::from_utf8_lossy(&bytes[..*len])),
            Self::Blanks => f.write_str("blanks"),
        }
    }
}
