//! Bytes that move to a temporary file as they grow.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter};

use super::mapping::map;
use crate::quadtree::Scratch;

/// The default stays in memory.
#[derive(Default)]
pub struct Spool {
    disk: Option<Arc<DiskManager>>,
    file: Option<SpoolFile>,
    in_file: u64,
    /// The bytes after those in the file.
    tail: Vec<u8>,
}

struct SpoolFile {
    writer: Box<dyn SpillWriter>,
    reader: File,
    _file: Arc<dyn SpillFile>,
}

impl Spool {
    pub fn new(disk: Option<Arc<DiskManager>>) -> Self {
        Self {
            disk,
            ..Self::default()
        }
    }

    /// Moves the tail to the file.
    fn spill(&mut self) -> io::Result<()> {
        if let Some(disk) = self.disk.as_ref().filter(|_| self.file.is_none()) {
            let file = disk.create_tmp_file("building a quadtree table")?;
            match file.path() {
                Some(path) => {
                    let writer = file.open_writer()?;
                    let reader = File::open(path)?;
                    // Without a name, it vanishes even if the process is killed. The files of a
                    // custom backend are left to that.
                    if disk
                        .temp_dir_paths()
                        .iter()
                        .any(|own| path.starts_with(own))
                    {
                        let _ = std::fs::remove_file(path);
                    }
                    self.file = Some(SpoolFile {
                        writer,
                        reader,
                        _file: file,
                    })
                }
                // It cannot be read at any place.
                None => self.disk = None,
            }
        }
        if let Some(SpoolFile { writer, .. }) = &mut self.file {
            writer.write_all(&self.tail).and_then(|()| writer.flush())?;
            self.in_file += self.tail.len() as u64;
            self.tail.clear();
        }
        Ok(())
    }

    /// All its bytes, mapped if they are in a file.
    pub fn into_bytes(mut self) -> io::Result<Bytes> {
        if self.file.is_some() {
            self.spill()?;
        }
        match &self.file {
            Some(file) => map(&file.reader, self.in_file),
            None => Ok(Bytes::from(self.tail.into_boxed_slice())),
        }
    }
}

/// Reads a spool's bytes as those of a file.
pub struct SpoolReader {
    spool: Spool,
    position: u64,
}

impl From<Spool> for SpoolReader {
    fn from(spool: Spool) -> Self {
        Self { spool, position: 0 }
    }
}

impl Read for SpoolReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let start = self.position.min(self.spool.len());
        let bytes = self
            .spool
            .read(start..self.spool.len().min(start + out.len() as u64))?;
        out[..bytes.len()].copy_from_slice(&bytes);
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Seek for SpoolReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(step) => self.spool.len().checked_add_signed(step),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl Write for Spool {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const BUFFER: usize = 1 << 16;
        if self.disk.is_none() {
            return self.tail.write(bytes);
        }
        if self.tail.len() >= BUFFER {
            self.spill()?;
        }
        self.tail.write(&bytes[..bytes.len().min(BUFFER)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Scratch for Spool {
    fn fresh(&self) -> Self {
        Self::new(self.disk.clone())
    }

    fn len(&self) -> u64 {
        self.in_file + self.tail.len() as u64
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        if let Some(SpoolFile { reader, .. }) =
            self.file.as_mut().filter(|_| range.start < self.in_file)
        {
            bytes.resize((range.end.min(self.in_file) - range.start) as usize, 0);
            reader.seek(SeekFrom::Start(range.start))?;
            reader.read_exact(&mut bytes)?;
        }
        let [start, end] =
            [range.start, range.end].map(|end| end.saturating_sub(self.in_file) as usize);
        bytes.extend_from_slice(&self.tail[start..end]);
        Ok(bytes)
    }
}
