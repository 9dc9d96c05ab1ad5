//! Compression, archives, encodings and framing, each told by the first bytes.

use std::io::{self, BufReader, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use serde::de::IgnoredAny;

use super::piece::{BLOCK, MAX_BYTES, Piece, read_rest, too_long};
use super::{Reader, is_hidden};
use crate::telemetry::{decode, limits};

const ZSTD: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

enum Layer {
    Gzip,
    Zstd,
    Tar,
    Encoded(&'static Encoding),
    /// The Collector's file exporter: each message after its length in four bytes.
    Framed,
    Protobuf,
    Text,
    Unsupported(&'static str),
}

impl Layer {
    fn of(head: &[u8]) -> Self {
        let is_binary = |byte: &u8| *byte < b' ' && !b"\t\n\r\x1b".contains(byte);
        match head {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ if head.get(257..262) == Some(b"ustar") => Self::Tar,
            [b'P', b'K', 3, 4, ..]
            | [0xfd, b'7', b'z', b'X', b'Z', ..]
            | [b'B', b'Z', b'h', ..] => {
                Self::Unsupported("zip, xz and bzip2 are not read; unpack it, or use gzip or zstd")
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                Self::Unsupported("UTF-32 is not read; save it as UTF-8")
            }
            [0xef, 0xbb, 0xbf, ..] => Self::Encoded(UTF_8),
            [0xff, 0xfe, ..] | [1..=0xff, 0, 1..=0xff, 0, ..] => Self::Encoded(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=0xff, 0, 1..=0xff, 0, ..] => Self::Encoded(UTF_16BE),
            [0..=8, _, _, _, b'\n' | b'{' | 0x28, ..] => Self::Framed,
            [b'\n', ..] if head.iter().any(is_binary) => Self::Protobuf,
            _ if head.contains(&0) => Self::Unsupported("a binary file that is not OTLP protobuf"),
            _ => Self::Text,
        }
    }
}

/// Hands the pieces of `input` to `reader`, and then its end.
pub fn read(name: &str, input: &mut dyn Read, depth: usize, reader: &mut Reader) {
    match peel(name, input, depth, reader) {
        Ok(Peeled::Members) => {}
        Ok(Peeled::Pieces) => reader.end(name, None),
        Err(error) => reader.end(name, Some(error)),
    }
}

enum Peeled {
    Pieces,
    /// An archive, whose members have each had their own end.
    Members,
}

fn peel(name: &str, input: &mut dyn Read, depth: usize, reader: &mut Reader) -> io::Result<Peeled> {
    if depth > limits::WRAPPINGS {
        return Err(io::Error::other(format!("packed more than {} deep", limits::WRAPPINGS)));
    }
    let mut head = Vec::new();
    input.take(512).read_to_end(&mut head)?;
    let mut input = head.as_slice().chain(input);
    let mut inner = |input: &mut dyn Read| peel(name, input, depth + 1, reader);
    match Layer::of(&head) {
        Layer::Gzip => return inner(&mut MultiGzDecoder::new(input)),
        Layer::Zstd => return inner(&mut zstd::Decoder::new(input)?),
        Layer::Tar => return members(name, &mut input, depth, reader),
        Layer::Encoded(encoding) => {
            let mut decoder = DecodeReaderBytesBuilder::new();
            text(&mut decoder.encoding(Some(encoding)).strip_bom(true).build(input), reader)?;
        }
        Layer::Framed => messages(&mut BufReader::new(input), reader)?,
        Layer::Protobuf => reader.decode(Piece::Messages(vec![read_rest(input, Vec::new())?])),
        Layer::Text => text(&mut input, reader)?,
        Layer::Unsupported(why) => return Err(io::Error::other(why)),
    }
    Ok(Peeled::Pieces)
}

fn members(
    name: &str,
    tar: &mut dyn Read,
    depth: usize,
    reader: &mut Reader,
) -> io::Result<Peeled> {
    let mut peeled = Peeled::Pieces;
    for entry in tar::Archive::new(tar).entries()? {
        let mut entry = entry?;
        let path = entry.path()?.into_owned();
        if entry.header().entry_type().is_file() && !is_hidden(&path) {
            read(&format!("{name}: {}", path.display()), &mut entry, depth + 1, reader);
            peeled = Peeled::Members;
        }
    }
    Ok(peeled)
}

fn messages(input: &mut dyn Read, reader: &mut Reader) -> io::Result<()> {
    loop {
        let (mut block, mut bytes) = (Vec::new(), 0);
        let ended = loop {
            match message(input) {
                Ok(Some(message)) => {
                    bytes += 4 + message.len();
                    block.push(message);
                }
                end => break Some(end.map(drop)),
            }
            if bytes >= BLOCK {
                break None;
            }
        };
        reader.decode(Piece::Messages(block));
        if let Some(end) = ended {
            return end;
        }
    }
}

fn message(input: &mut dyn Read) -> io::Result<Option<Vec<u8>>> {
    let cut_short = || io::Error::other("the last message is cut short");
    let mut bytes = Vec::new();
    if input.take(4).read_to_end(&mut bytes)? == 0 {
        return Ok(None);
    }
    let length = u32::from_be_bytes(bytes.try_into().map_err(|_| cut_short())?);
    if length as usize > MAX_BYTES {
        return Err(too_long());
    }
    match read_rest(input.take(length.into()), Vec::new())? {
        bytes if bytes.len() < length as usize => Err(cut_short()),
        bytes if bytes.starts_with(&ZSTD) => {
            read_rest(zstd::Decoder::with_buffer(&*bytes)?, Vec::new()).map(Some)
        }
        bytes => Ok(Some(bytes)),
    }
}

/// Cuts text at line ends, unless it turns out to be one JSON document.
fn text(input: &mut dyn Read, reader: &mut Reader) -> io::Result<()> {
    let (mut block, mut first) = (Vec::new(), true);
    loop {
        let carried = block.len();
        let read = input.take(BLOCK as u64).read_to_end(&mut block);
        let ended = !matches!(read, Ok(BLOCK));
        let line_end = memchr::memrchr(b'\n', &block[carried..]).map(|at| carried + at + 1);
        let Some(cut) = (if ended { Some(block.len()) } else { line_end }) else {
            if block.len() > MAX_BYTES {
                return Err(too_long());
            }
            continue;
        };
        if std::mem::take(&mut first) && opens_document(&block, ended) {
            reader.decode(Piece::Json(read.and_then(|_| read_rest(input, block))?));
            return Ok(());
        }
        let mut rest = Vec::with_capacity(if ended { 0 } else { block.len() - cut + BLOCK });
        rest.extend(block.drain(cut..));
        reader.decode(Piece::Lines(std::mem::replace(&mut block, rest)));
        if ended {
            return read.map(drop);
        }
    }
}

/// Whether the first line starts JSON that it does not finish, or is JSON and all there is.
fn opens_document(block: &[u8], ended: bool) -> bool {
    let block = block.trim_ascii();
    let line = &block[..memchr::memchr(b'\n', block).unwrap_or(block.len())];
    let unfinished = || serde_json::from_slice::<IgnoredAny>(line).is_err_and(|e| e.is_eof());
    !line.is_empty()
        && decode::opens_json(&String::from_utf8_lossy(&line[..line.len().min(64)]))
        && (ended && line.len() == block.len() || unfinished())
}
