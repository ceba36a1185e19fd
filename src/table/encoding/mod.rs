//! How SQL values become coordinates.
//!
//! A value first becomes a *key* that sorts as the value does: a 64-bit word or a byte
//! string (`keys`). A column's keys are then numbered in order (`values`). NULL takes
//! the number after the last.

mod encoder;
mod keys;
mod mapping;
#[cfg(feature = "distributed")]
mod scalar_bytes;
mod surrogates;
mod value_set;
mod values;
mod word_filter;
mod word_index;

pub use encoder::{Encoder, KeyRange, distinct_values, fingerprints};
pub use keys::{
    KeyKind, ZERO_WORD, array_of_integers, array_of_words, float_of_word, integers, is_exact_key,
    is_float, is_text, keeps_keys, strict_cast, value_type, without_dictionary, word_of_float,
    words,
};
pub use surrogates::Surrogates;
pub use value_set::{ValueSet, comparison_of};
pub use values::{Key, MAX_VALUES, Values};
pub use word_filter::WordFilter;
