//! Compression, archives, encodings and framing, each told by the first bytes.

use std::io::{self, BufReader, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::bounds::{self, Inflation, read_rest};
use super::piece::{Piece, Pieces};
use super::text;
use crate::telemetry::limits;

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

/// Hands the pieces of `input` to `pieces`, and then its end.
pub fn read(name: &str, input: impl Read, pieces: &mut dyn Pieces) {
    let inflation = &Inflation::default();
    Unwrapper { inflation, pieces }.read(name, &mut inflation.packed(input), 0);
}

pub fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

struct Unwrapper<'a> {
    inflation: &'a Inflation,
    pieces: &'a mut dyn Pieces,
}

enum Peeled {
    Pieces,
    /// An archive, whose members have each had their own end.
    Members,
}

impl Unwrapper<'_> {
    fn read(&mut self, name: &str, input: &mut dyn Read, depth: usize) {
        match self.peel(name, input, depth) {
            Ok(Peeled::Members) => {}
            Ok(Peeled::Pieces) => self.pieces.end(name, None),
            Err(error) => self.pieces.end(name, Some(error)),
        }
    }

    fn peel(&mut self, name: &str, input: &mut dyn Read, depth: usize) -> io::Result<Peeled> {
        if depth > limits::WRAPPINGS {
            return Err(io::Error::other(format!("packed more than {} deep", limits::WRAPPINGS)));
        }
        let mut head = Vec::new();
        input.take(512).read_to_end(&mut head)?;
        let (mut input, inflation) = (head.as_slice().chain(input), self.inflation);
        let mut inner =
            |input: &mut dyn Read| self.peel(name, &mut inflation.unpacked(input), depth + 1);
        match Layer::of(&head) {
            Layer::Gzip => return inner(&mut MultiGzDecoder::new(input)),
            Layer::Zstd => return inner(&mut zstd::Decoder::new(input)?),
            Layer::Tar => return self.members(name, &mut input, depth),
            Layer::Encoded(encoding) => {
                let mut decoder = DecodeReaderBytesBuilder::new();
                let mut decoded = decoder.encoding(Some(encoding)).strip_bom(true).build(input);
                text::cut(&mut decoded, self.pieces)?;
            }
            Layer::Framed => {
                let mut input = BufReader::new(input);
                let next = || message(&mut input, inflation);
                self.pieces.in_blocks(next, |message| 4 + message.len(), Piece::Messages)?;
            }
            Layer::Protobuf => {
                self.pieces.decode(Piece::Messages(vec![read_rest(input, Vec::new())?]));
            }
            Layer::Text => text::cut(&mut input, self.pieces)?,
            Layer::Unsupported(why) => return Err(io::Error::other(why)),
        }
        Ok(Peeled::Pieces)
    }

    fn members(&mut self, name: &str, tar: &mut dyn Read, depth: usize) -> io::Result<Peeled> {
        let mut peeled = Peeled::Pieces;
        for entry in tar::Archive::new(tar).entries()? {
            let mut entry = entry?;
            let path = entry.path()?.into_owned();
            if entry.header().entry_type().is_file() && !is_hidden(&path) {
                self.read(&format!("{name}: {}", path.display()), &mut entry, depth + 1);
                peeled = Peeled::Members;
            }
        }
        Ok(peeled)
    }
}

fn message(input: &mut dyn Read, inflation: &Inflation) -> io::Result<Option<Vec<u8>>> {
    let cut_short = || io::Error::other("the last message is cut short");
    let mut bytes = Vec::new();
    if input.take(4).read_to_end(&mut bytes)? == 0 {
        return Ok(None);
    }
    let length = u32::from_be_bytes(bytes.try_into().map_err(|_| cut_short())?);
    if length as usize > bounds::DOCUMENT_BYTES {
        return Err(bounds::document_too_long());
    }
    match read_rest(input.take(length.into()), Vec::new())? {
        bytes if bytes.len() < length as usize => Err(cut_short()),
        bytes if bytes.starts_with(&ZSTD) => {
            let unpacked = inflation.unpacked(zstd::Decoder::with_buffer(&*bytes)?);
            read_rest(unpacked, Vec::new()).map(Some)
        }
        bytes => Ok(Some(bytes)),
    }
}
