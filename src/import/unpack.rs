//! Getting at the text in a compressed file or an archive. A member is copied to a file without a name.

use std::io::{self, BufReader};

use liblzma::stream::{CONCATENATED, Stream};

use super::peek::{Reader, peek};
use super::refusal;
use super::source::spooled;
use crate::table::{Resources, Spool, SpoolReader};

/// As in `a.tar.gz` with a member `b.csv.gz`, and one to spare. An archive may contain itself.
const MOST_LAYERS: usize = 4;
const MOST_XZ_MEMORY: u64 = 1 << 28;
const MEMBERS_SHOWN: usize = 20;

pub struct Unpacked {
    pub bytes: Reader,
    /// The name of the member that they are of.
    pub member: Option<String>,
}

/// `wanted` names the member to take of the first archive.
pub fn unpack(
    mut bytes: Reader,
    mut wanted: Option<&str>,
    resources: &Resources,
) -> io::Result<Unpacked> {
    let mut member = None;
    for _ in 0..=MOST_LAYERS {
        let (start, reader) = peek(bytes, 512)?;
        let mut taken = |(name, spool): (String, Spool)| -> Reader {
            member = Some(name);
            Box::new(SpoolReader::from(spool))
        };
        bytes = match start[..] {
            [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(reader)),
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                Box::new(zstd::Decoder::new(reader)?)
            }
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [b'B', b'Z', b'h', _, 0x17, b'r', ..] => {
                Box::new(bzip2::read::MultiBzDecoder::new(reader))
            }
            [0xFD, b'7', b'z', b'X', b'Z', ..] => {
                let stream = Stream::new_stream_decoder(MOST_XZ_MEMORY, CONCATENATED)?;
                Box::new(liblzma::read::XzDecoder::new_stream(reader, stream))
            }
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
                taken(of_zip(reader, Choice::new(wanted.take()), resources)?)
            }
            _ if is_tar(&start) => taken(of_tar(reader, Choice::new(wanted.take()), resources)?),
            _ => {
                return match refusal::of_bytes(&start) {
                    Some(cause) => Err(io::Error::other(cause)),
                    None if wanted.is_some() => Err(io::Error::other(
                        "the option 'member' is given, but this is no zip or tar archive",
                    )),
                    None => Ok(Unpacked {
                        bytes: reader,
                        member,
                    }),
                };
            }
        };
    }
    Err(io::Error::other(format!(
        "it is packed in more than {MOST_LAYERS} layers"
    )))
}

/// By its checksum, as the oldest have no magic.
fn is_tar(start: &[u8]) -> bool {
    start.len() == 512 && start.contains(&0) && {
        let mut header = tar::Header::from_byte_slice(start).clone();
        let stated = header.cksum().ok();
        header.set_cksum();
        stated.is_some() && stated == header.cksum().ok()
    }
}

fn of_zip(bytes: Reader, mut choice: Choice, resources: &Resources) -> io::Result<(String, Spool)> {
    let mut archive = zip::ZipArchive::new(BufReader::new(SpoolReader::from(spooled(
        bytes, resources,
    )?)))
    .map_err(|error| {
        io::Error::other(format!(
            "it is a damaged zip archive or Excel workbook: {error}"
        ))
    })?;
    if archive.index_for_name("[Content_Types].xml").is_some()
        || archive.index_for_name("content.xml").is_some()
    {
        return Err(io::Error::other(refusal::of(
            "an Excel workbook or another office document",
        )));
    }
    let mut first = None;
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index)?;
        if entry.is_file() && choice.takes(&String::from_utf8_lossy(entry.name_raw())) {
            first = Some(index);
        }
    }
    let (name, index) = choice.settle(first)?;
    Ok((name, spooled(archive.by_index(index)?, resources)?))
}

fn of_tar(bytes: Reader, mut choice: Choice, resources: &Resources) -> io::Result<(String, Spool)> {
    let (mut archive, mut first) = (tar::Archive::new(bytes), None);
    for entry in archive.entries()? {
        let entry = entry?;
        resources.proceed(0)?;
        if entry.header().entry_type().is_file()
            && choice.takes(&String::from_utf8_lossy(&entry.path_bytes()))
        {
            first = Some(spooled(entry, resources)?);
        }
    }
    // The checksum of a compressed file comes last.
    io::copy(&mut archive.into_inner(), &mut io::sink())?;
    choice.settle(first)
}

/// The choice among an archive's files, which are seen one by one.
struct Choice<'a> {
    wanted: Option<&'a str>,
    /// The first few.
    names: Vec<String>,
    count: usize,
    first: Option<String>,
    is_ambiguous: bool,
}

impl<'a> Choice<'a> {
    fn new(wanted: Option<&'a str>) -> Self {
        Self {
            wanted,
            names: Vec::new(),
            count: 0,
            first: None,
            is_ambiguous: false,
        }
    }

    /// Whether it is the first that would do.
    fn takes(&mut self, path: &str) -> bool {
        let path = path.trim_start_matches("./");
        let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
        let is_hidden = name.starts_with('.') || path.starts_with("__MACOSX");
        if !is_hidden {
            self.names
                .extend((self.count < MEMBERS_SHOWN).then(|| format!("'{path}'")));
            self.count += 1;
        }
        let would_do = match self.wanted {
            Some(wanted) => [path, name].contains(&wanted.trim_start_matches("./")),
            None => !is_hidden && !is_note(&name.to_lowercase()),
        };
        self.is_ambiguous |= would_do && self.first.is_some();
        let is_first = would_do && self.first.is_none();
        if is_first {
            self.first = Some(path.to_owned());
        }
        is_first
    }

    fn settle<T>(self, taken: Option<T>) -> io::Result<(String, T)> {
        let cause = match (self.first.zip(taken), self.wanted) {
            (Some(found), _) if !self.is_ambiguous => return Ok(found),
            _ if self.count == 0 => return Err(io::Error::other("the archive has no files")),
            (Some(_), _) => "has several data files".to_owned(),
            (None, Some(wanted)) => format!("has no file '{wanted}'"),
            (None, None) => "has no data file".to_owned(),
        };
        let more = match self.count - self.names.len() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        Err(io::Error::other(format!(
            "the archive {cause}; set the option 'member' to one of {}{more}",
            self.names.join(", ")
        )))
    }
}

/// Whether a file of this name describes the data. KONECT has its edges in `out.NAME`, beside `meta.`, `ent.` and `rel.`.
fn is_note(name: &str) -> bool {
    const STEMS: &[&str] = &["license", "licence", "copying", "notice", "changelog"];
    const ENDINGS: &[&str] = &[
        "html", "htm", "md", "rst", "pdf", "bib", "cff", "png", "jpg", "md5", "sha256",
    ];
    const KONECT: &[&str] = &["meta", "ent", "rel"];
    const DATA: &[&str] = &[
        "csv", "tsv", "txt", "dat", "edges", "edgelist", "el", "mtx", "gr", "nt", "json", "jsonl",
        "gz", "bz2", "xz", "zst",
    ];
    let (stem, ending) = (
        name.split('.').next().unwrap_or(name),
        name.rsplit('.').next().unwrap_or(name),
    );
    name.contains("readme")
        || name.starts_with('_')
        || name == "citation"
        || ENDINGS.contains(&ending)
        || (STEMS.contains(&stem) && [stem, "txt"].contains(&ending))
        || (KONECT.contains(&stem) && !DATA.contains(&ending))
}
