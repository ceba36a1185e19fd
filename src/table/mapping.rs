//! Mapping a file into memory.

use std::fs::File;

use bytes::Bytes;

/// The first `len` bytes of a file that has at least so many.
#[allow(unsafe_code)]
pub fn map(file: &File, len: u64) -> std::io::Result<Bytes> {
    let len = usize::try_from(len).map_err(std::io::Error::other)?;
    // SAFETY: a mapping is sound while nobody changes the bytes that are read through it. This crate
    // only appends to a file, rewrites its header, which it never reads through a mapping, or
    // renames another file over it. The manual asks users to change no file in place.
    Ok(Bytes::from_owner(unsafe {
        memmap2::MmapOptions::new().len(len).map(file)
    }?))
}
