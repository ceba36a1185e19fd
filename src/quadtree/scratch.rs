//! Writing the parts of a tree as they come, to storage that need not be memory.

use std::io::{self, Write};
use std::ops::Range;

use sucds::bit_vectors::BitVector;

use super::packed::{BLOCK, pack_block};

/// Bytes that are appended, and read back later.
pub trait Scratch: Write + Sized {
    /// Another of its kind, which is empty.
    fn fresh(&self) -> Self;

    fn len(&self) -> u64;

    fn read(&mut self, range: Range<u64>) -> io::Result<Vec<u8>>;

    fn copy_to(mut self, out: &mut dyn Write) -> io::Result<()> {
        const STEP: u64 = 1 << 18;
        for start in (0..self.len()).step_by(STEP as usize) {
            out.write_all(&self.read(start..self.len().min(start + STEP))?)?;
        }
        Ok(())
    }
}

/// Writes what a `BitVector` serializes to.
pub struct BitWriter<S> {
    words: S,
    /// The bits after the last whole word.
    last: u64,
    len: u64,
}

impl<S: Scratch> BitWriter<S> {
    pub fn new(like: &S) -> Self {
        Self {
            words: like.fresh(),
            last: 0,
            len: 0,
        }
    }

    /// Appends a `value` of `width` bits, at most 64.
    #[inline]
    pub fn push(&mut self, value: u64, width: usize) -> io::Result<()> {
        let used = (self.len % 64) as u32;
        self.last |= value << used;
        self.len += width as u64;
        if used as usize + width >= 64 {
            let word = std::mem::replace(&mut self.last, value.unbounded_shr(64 - used));
            self.words.write_all(&word.to_le_bytes())?;
        }
        Ok(())
    }

    pub fn append(&mut self, bits: &BitVector) -> io::Result<()> {
        let mut words = bits.words().iter().enumerate();
        words.try_for_each(|(index, &word)| self.push(word, (bits.len() - 64 * index).min(64)))
    }

    pub fn finish(mut self, out: &mut dyn Write) -> io::Result<()> {
        let len = self.len;
        self.push(0, (len.next_multiple_of(64) - len) as usize)?;
        out.write_all(&len.div_ceil(64).to_le_bytes())?;
        self.words.copy_to(out)?;
        out.write_all(&len.to_le_bytes())
    }
}

/// Writes what a `PackedInts` serializes to.
pub struct PackedWriter<S> {
    blocks: BitWriter<S>,
    bits: BitWriter<S>,
    /// The values of the block that is not complete.
    open: Vec<u64>,
    len: u64,
}

impl<S: Scratch> PackedWriter<S> {
    pub fn new(like: &S) -> Self {
        Self {
            blocks: BitWriter::new(like),
            bits: BitWriter::new(like),
            open: Vec::new(),
            len: 0,
        }
    }

    #[inline]
    pub fn push(&mut self, value: u64) -> io::Result<()> {
        self.open.push(value);
        self.len += 1;
        if self.open.len() == BLOCK {
            self.close_block()
        } else {
            Ok(())
        }
    }

    fn close_block(&mut self) -> io::Result<()> {
        self.blocks.push(self.bits.len / 64, 64)?;
        self.blocks.push(self.open[0], 64)?;
        pack_block(&self.open).try_for_each(|word| self.bits.push(word, 64))?;
        self.open.clear();
        Ok(())
    }

    pub fn finish(mut self, out: &mut dyn Write) -> io::Result<()> {
        if !self.open.is_empty() {
            self.close_block()?;
        }
        self.blocks.push(self.bits.len / 64, 64)?;
        (0..2).try_for_each(|_| self.bits.push(0, 64))?;
        out.write_all(&self.len.to_le_bytes())?;
        self.blocks.finish(out)?;
        self.bits.finish(out)
    }
}
