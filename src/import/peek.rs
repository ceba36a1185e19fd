//! Looking at the start of a stream without using it up.

use std::io::{self, Cursor, Read};

pub type Reader = Box<dyn Read + Send>;

/// The first `count` bytes of `reader`, and a reader that still yields them.
pub fn peek(mut reader: Reader, count: u64) -> io::Result<(Vec<u8>, Reader)> {
    let mut start = Vec::new();
    reader.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}
