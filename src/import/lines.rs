//! A text file as numbered lines of UTF-8, whatever its encoding and line endings.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::fault::Fault;
use super::peek::peek;

/// The longest line, and the longest quoted field.
pub const MAX_LINE_BYTES: usize = 4 << 20;

#[derive(Clone, Default)]
pub struct Line {
    pub number: u64,
    pub text: Vec<u8>,
    /// Empty if the file ends without one.
    pub ending: &'static [u8],
}

/// What the bytes outside ASCII have shown so far.
#[derive(Clone, Copy)]
enum Charset {
    Unknown,
    /// Valid UTF-8 was seen on this line, or was demanded if it is zero.
    Utf8(u64),
    /// Invalid UTF-8 was seen on this line.
    Windows1252(u64),
    /// A decoder turns this encoding into UTF-8, and marks what it cannot.
    Decoded(&'static Encoding),
}

pub struct Lines {
    reader: BufReader<Box<dyn Read + Send>>,
    charset: Charset,
    number: u64,
    /// Lines that were looked at and are still to be read.
    ahead: VecDeque<Line>,
}

impl Lines {
    pub fn new(
        source: Box<dyn Read + Send>,
        encoding: Option<&'static Encoding>,
    ) -> io::Result<Self> {
        let (start, mut reader) = peek(source, 64)?;
        let mark = Encoding::for_bom(&start);
        reader.read_exact(&mut [0; 3][..mark.map_or(0, |(_, length)| length)])?;
        let zeros_at = |parity: usize| {
            start.len() >= 4
                && start
                    .iter()
                    .skip(parity)
                    .step_by(2)
                    .filter(|&&byte| byte == 0)
                    .count()
                    * 3
                    > start.len()
        };
        let unmarked = [(1, UTF_16LE), (0, UTF_16BE)]
            .into_iter()
            .find(|(parity, _)| zeros_at(*parity))
            .map(|(_, encoding)| encoding);
        let charset = match encoding.or(mark.map(|(encoding, _)| encoding)).or(unmarked) {
            None => Charset::Unknown,
            Some(encoding) if encoding == UTF_8 => Charset::Utf8(0),
            Some(encoding) => {
                reader = Box::new(
                    DecodeReaderBytesBuilder::new()
                        .encoding(Some(encoding))
                        .bom_sniffing(false)
                        .build(reader),
                );
                Charset::Decoded(encoding)
            }
        };
        Ok(Self {
            reader: BufReader::with_capacity(1 << 16, reader),
            charset,
            number: 0,
            ahead: VecDeque::new(),
        })
    }

    /// Reads past up to `count` lines.
    pub fn skip(&mut self, count: u64) -> Result<(), Fault> {
        let mut line = Line::default();
        while self.number < count && self.read_fresh(&mut line)? {}
        Ok(())
    }

    /// The next lines, without reading past them: as long as they are `wanted`, up to about a megabyte.
    /// Also whether they are all.
    pub fn sample(
        &mut self,
        mut wanted: impl FnMut(&Line) -> bool,
    ) -> Result<(Vec<Line>, bool), Fault> {
        let (mut line, mut bytes, mut sample) = (Line::default(), 0, Vec::new());
        while bytes < 1 << 20 {
            if !self.read_fresh(&mut line)? {
                return Ok((sample, true));
            }
            bytes += line.text.len();
            self.ahead.push_back(line.clone());
            if !wanted(&line) {
                break;
            }
            sample.push(line.clone());
        }
        Ok((sample, false))
    }

    /// Reads past the lines at hand that `take` takes. It gets a line's number and
    /// the text from there on, and returns the length of the line with its ending. The line must be ASCII.
    #[inline]
    pub fn read_while(&mut self, mut take: impl FnMut(u64, &[u8]) -> Option<usize>) {
        if !self.ahead.is_empty() {
            return;
        }
        let (text, mut length, mut count) = (self.reader.buffer(), 0, 0);
        while let Some(taken) = take(self.number + count + 1, &text[length..]) {
            (length, count) = (length + taken, count + 1);
        }
        self.reader.consume(length);
        self.number += count;
    }

    /// Reads the next line into `line`. Returns false at the end.
    #[inline]
    pub fn read(&mut self, line: &mut Line) -> Result<bool, Fault> {
        match self.ahead.pop_front() {
            Some(next) => {
                *line = next;
                Ok(true)
            }
            None => self.read_fresh(line),
        }
    }

    #[inline]
    fn read_fresh(&mut self, line: &mut Line) -> Result<bool, Fault> {
        self.number += 1;
        line.number = self.number;
        line.text.clear();
        line.ending = self
            .read_to_ending(&mut line.text)
            .map_err(|error| Fault::at(self.number, error.to_string()))?;
        if line.ending.is_empty() && line.text.last() == Some(&0x1A) {
            line.text.pop();
        }
        if !line
            .text
            .iter()
            .fold(true, |plain, byte| plain & (1..0x80).contains(byte))
        {
            self.decode(line)?;
        }
        Ok(!line.text.is_empty() || !line.ending.is_empty())
    }

    /// Returns the line's ending.
    #[inline]
    fn read_to_ending(&mut self, text: &mut Vec<u8>) -> io::Result<&'static [u8]> {
        loop {
            let buffer = self.reader.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let taken = end.unwrap_or(buffer.len());
            text.extend_from_slice(&buffer[..taken]);
            if text.len() > MAX_LINE_BYTES {
                return Err(io::Error::other(format!(
                    "the line is longer than the limit of {MAX_LINE_BYTES} bytes"
                )));
            }
            let ending = end.map(|end| buffer[end]);
            self.reader.consume(taken + usize::from(end.is_some()));
            match ending {
                Some(b'\r') if self.reader.fill_buf()?.first() == Some(&b'\n') => {
                    self.reader.consume(1);
                    return Ok(b"\r\n");
                }
                Some(b'\r') => return Ok(b"\r"),
                Some(_) => return Ok(b"\n"),
                None if taken == 0 => return Ok(b""),
                None => {}
            }
        }
    }

    /// Makes a line with unusual bytes UTF-8.
    fn decode(&mut self, line: &mut Line) -> Result<(), Fault> {
        let fault = |cause: String| Err(Fault::at(line.number, cause));
        if line.text.contains(&0) {
            return fault("there is a zero byte, so this is not a text file".to_owned());
        }
        let mixed = |other: u64| {
            fault(format!(
                "this line and line {other} are in different encodings; set the option 'encoding', or save the file as UTF-8"
            ))
        };
        match (self.charset, std::str::from_utf8(&line.text)) {
            (Charset::Decoded(encoding), text)
                if text.is_ok_and(|text| !text.contains('\u{FFFD}'))
                    || encoding == WINDOWS_1252 => {}
            (Charset::Decoded(encoding), _) => {
                return fault(format!("the line is not valid {}", encoding.name()));
            }
            (Charset::Unknown, Ok(_)) => self.charset = Charset::Utf8(line.number),
            (Charset::Utf8(_), Ok(_)) => {}
            (Charset::Utf8(0), Err(_)) => return fault("the line is not valid UTF-8".to_owned()),
            (Charset::Utf8(other), Err(_)) | (Charset::Windows1252(other), Ok(_)) => {
                return mixed(other);
            }
            (_, Err(_)) if !is_western(&line.text) => {
                return fault(
                    "the line is neither UTF-8 nor likely to be Windows-1252; set the option 'encoding'".to_owned(),
                );
            }
            (Charset::Unknown | Charset::Windows1252(_), Err(_)) => {
                self.charset = Charset::Windows1252(line.number);
                line.text = WINDOWS_1252
                    .decode_without_bom_handling(&line.text)
                    .0
                    .into_owned()
                    .into_bytes();
            }
        }
        // Files that were joined together keep their byte-order marks.
        if line.text.starts_with("\u{FEFF}".as_bytes()) {
            line.text.drain(..3);
        }
        Ok(())
    }
}

/// Western text has few accented letters in a row, and no run of them that is valid UTF-8.
fn is_western(text: &[u8]) -> bool {
    text.split(u8::is_ascii)
        .all(|run| run.is_empty() || (run.len() < 4 && std::str::from_utf8(run).is_err()))
}
