//! From a file's bytes to rows of text: decompressed, decoded, split and matched to columns.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use serde_json::value::RawValue;
use tokio::runtime::Handle;

use super::{Csv, Dialect};
use crate::error::{Error, Result};

/// The header must be among this many first rows.
pub const MAX_TITLE_ROWS: usize = 50;

/// Follows a CSV file as a last row. The parser takes an open quote for closed at
/// the end, and such a field then swallows this too.
const END_MARK: &[u8] = b"\n\0end\0\n";

#[derive(Clone, Default)]
pub struct Cell<'a> {
    /// Empty for NULL, unless it is a JSON string.
    pub text: Cow<'a, str>,
    /// A JSON string, which is never a number.
    pub is_string: bool,
}

/// Gets each row's line and its cells, one for each column of the dialect.
pub type Visit<'a> = dyn FnMut(u64, &[Cell]) -> Result<ControlFlow<()>> + 'a;

pub fn normalize_name(name: &str) -> String {
    name.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}').to_lowercase()
}

/// A header row's column names, each different and none empty.
pub fn header_names<'a>(cells: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut names = Vec::new();
    for (index, cell) in cells.enumerate() {
        let name = Some(normalize_name(cell))
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| format!("column_{}", index + 1));
        names.push(if names.contains(&name) { format!("{name}_{}", index + 1) } else { name });
    }
    names
}

/// A file that is read on a blocking thread.
pub struct TextFile {
    store: Arc<dyn ObjectStore>,
    pub path: Path,
    runtime: Handle,
}

impl TextFile {
    pub fn new(store: Arc<dyn ObjectStore>, path: Path) -> Self {
        Self { store, path, runtime: Handle::current() }
    }

    pub fn fault(&self, line: u64, what: impl std::fmt::Display) -> Error {
        Error::Data(format!("cannot read {}, line {line}: {what}", self.path))
    }

    pub fn unreadable(&self, cause: impl std::fmt::Display) -> Error {
        Error::Data(format!("cannot read {}: {cause}", self.path))
    }

    /// The text, without a byte-order mark, as UTF-8 or as it is if that may be Windows-1252.
    pub fn open(&self, dialect: &Dialect) -> Result<Box<dyn BufRead + Send>> {
        let chunks = self
            .runtime
            .block_on(self.store.get(&self.path))
            .map_err(|error| self.unreadable(error))?
            .into_stream();
        let mut raw =
            BufReader::new(Download { chunks, chunk: Bytes::new(), runtime: self.runtime.clone() });
        let compression =
            match (&dialect.compression, raw.fill_buf().map_err(|error| self.unreadable(error))?) {
                (Some(name), _) => name.parse()?,
                (_, [0x1f, 0x8b, ..]) => FileCompressionType::GZIP,
                (_, [0x28, 0xb5, 0x2f, 0xfd, ..]) => FileCompressionType::ZSTD,
                (_, [0xfd, b'7', b'z', b'X', b'Z', ..]) => FileCompressionType::XZ,
                (_, [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..]) => FileCompressionType::BZIP2,
                (_, [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..]) => {
                    return Err(
                        self.unreadable("it is a workbook or a zip archive; save it as CSV")
                    );
                }
                (_, [b'P', b'A', b'R', b'1', 0x15, ..]) => {
                    return Err(self.unreadable("it is Parquet; write STORED AS PARQUET"));
                }
                _ => FileCompressionType::UNCOMPRESSED,
            };
        let mut text = BufReader::with_capacity(1 << 16, compression.convert_read(raw)?);
        let start = text.fill_buf().map_err(|error| self.unreadable(error))?;
        let named =
            dialect.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes()));
        let (encoding, mark) = match start {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(self.unreadable("it is UTF-32; save it as UTF-8"));
            }
            _ => Encoding::for_bom(start).unwrap_or(match (named, start) {
                (Some(named), _) => (named, 0),
                (_, [1..=255, 0, ..]) => (UTF_16LE, 0),
                (_, [0, 1..=255, ..]) => (UTF_16BE, 0),
                _ => (UTF_8, 0),
            }),
        };
        text.consume(mark);
        if encoding == UTF_8 {
            return Ok(Box::new(text));
        }
        Ok(Box::new(BufReader::new(Transcoder {
            input: text,
            decoder: Some(encoding.new_decoder_without_bom_handling()),
        })))
    }

    /// Visits the rows. A JSON key that no column has is passed to `unknown`, which may give it the next one.
    pub fn read(
        &self,
        dialect: &Dialect,
        unknown: &mut dyn FnMut(&str) -> bool,
        visit: &mut Visit,
    ) -> Result<()> {
        match &dialect.csv {
            Some(csv) => self.read_csv(dialect, csv, visit),
            None => self.read_json(dialect, unknown, visit),
        }
    }

    fn decode<'a>(&self, dialect: &Dialect, line: u64, bytes: &'a [u8]) -> Result<Cow<'a, str>> {
        match std::str::from_utf8(bytes) {
            Ok(text) => Ok(text.into()),
            Err(_) if dialect.western => Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0),
            Err(_) => Err(self.fault(line, "it is not UTF-8 like the table's other files; save it as UTF-8, or create the table again")),
        }
    }

    fn read_csv(&self, dialect: &Dialect, csv: &Csv, visit: &mut Visit) -> Result<()> {
        let (mut reader, mut record) =
            (csv.reader(self.open(dialect)?.chain(END_MARK)), csv::ByteRecord::new());
        let mut positions: Option<Vec<usize>> =
            (!csv.has_header).then(|| (0..dialect.columns.len()).collect());
        let (mut header, mut width, mut titles) =
            (csv::ByteRecord::new(), dialect.columns.len(), 0);
        let (mut lacking, mut is_spaced) = (Vec::new(), false);
        while reader.read_byte_record(&mut record).map_err(|error| self.unreadable(error))? {
            let line = record.position().map_or(0, csv::Position::line);
            match record.iter().next_back() {
                Some(last) if last.ends_with(END_MARK) => return Err(self.fault(line, "a quote opens here and is never closed. Mend that line, or set the option quote")),
                Some(last) if last == END_MARK.trim_ascii() => break,
                _ => {}
            }
            let filled = record
                .iter()
                .rposition(|field| !field.trim_ascii().is_empty())
                .map_or(0, |last| last + 1);
            if filled == 0 || line <= csv.skip_rows as u64 || record == header {
                continue;
            }
            let Some(positions) = &positions else {
                let cells = record
                    .iter()
                    .map(|field| self.decode(dialect, line, field))
                    .collect::<Result<Vec<_>>>()?;
                let names = header_names(cells.iter().map(AsRef::as_ref));
                let missing: Vec<&str> = dialect
                    .columns
                    .iter()
                    .map(|column| column.source.as_str())
                    .filter(|source| !names.iter().any(|name| name == source))
                    .collect();
                if missing.is_empty() {
                    positions = dialect
                        .columns
                        .iter()
                        .map(|column| names.iter().position(|name| *name == column.source))
                        .collect();
                    (header, width) = (record.clone(), filled.max(dialect.columns.len()));
                    // As in `id, city`: the space belongs to the delimiter.
                    is_spaced = header
                        .iter()
                        .enumerate()
                        .all(|(index, name)| name.starts_with(b" ") == (index > 0));
                } else if lacking.is_empty() || missing.len() < lacking.len() {
                    lacking = missing;
                }
                titles += 1;
                if titles > MAX_TITLE_ROWS {
                    break;
                }
                continue;
            };
            if record.len() < width || filled > width.max(header.len()) {
                let what = format!(
                    "it has {} fields, and the table's files have {width}. Mend or remove that line; a field with the delimiter needs quotes",
                    record.len()
                );
                return Err(self.fault(line, what));
            }
            let cell = |&position: &usize| {
                let field = record.get(position).unwrap_or_default();
                let bare = field.strip_prefix(b" ").filter(|_| is_spaced && position > 0);
                Ok(Cell {
                    text: self.decode(dialect, line, bare.unwrap_or(field))?,
                    is_string: false,
                })
            };
            if visit(line, &positions.iter().map(cell).collect::<Result<Vec<_>>>()?)?.is_break() {
                break;
            }
        }
        match positions.is_none() && !lacking.is_empty() {
            true => Err(Error::Data(format!(
                "the file {} does not fit the table: its header has no column {}",
                self.path,
                lacking.join(", ")
            ))),
            false => Ok(()),
        }
    }

    fn read_json(
        &self,
        dialect: &Dialect,
        unknown: &mut dyn FnMut(&str) -> bool,
        visit: &mut Visit,
    ) -> Result<()> {
        let mut positions: BTreeMap<String, usize> =
            dialect.columns.iter().map(|column| column.source.clone()).zip(0..).collect();
        for (bytes, line) in self.open(dialect)?.split(b'\n').zip(1..) {
            let bytes = bytes.map_err(|error| self.unreadable(error))?;
            let text = self.decode(dialect, line, &bytes)?;
            let text = text.trim_matches(|letter: char| {
                letter.is_whitespace() || matches!(letter, '\u{feff}' | '\u{1a}')
            });
            // Old Macs end lines with a carriage return alone, which no JSON string can hold.
            for text in text.split('\r').filter(|text| !text.is_empty()) {
                let Members(members) = serde_json::from_str(text)
                    .map_err(|error| self.fault(line, format!("it is not one JSON object (see column {}); JSON Lines has one object on each line", error.column())))?;
                let mut cells = vec![Cell::default(); positions.len()];
                for (key, value) in members {
                    let key = normalize_name(&key);
                    if !positions.contains_key(&key) && unknown(&key) {
                        positions.insert(key.clone(), cells.len());
                        cells.push(Cell::default());
                    }
                    let Some(&position) = positions.get(&key).filter(|_| value.get() != "null")
                    else {
                        continue;
                    };
                    cells[position] = match serde_json::from_str::<String>(value.get()) {
                        Ok(string) => Cell { text: string.into(), is_string: true },
                        Err(_) => Cell { text: value.get().into(), is_string: false },
                    };
                }
                if visit(line, &cells)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

impl Csv {
    pub(super) fn reader<R: Read>(&self, text: R) -> csv::Reader<R> {
        let mut builder = csv::ReaderBuilder::new();
        builder
            .has_headers(false)
            .flexible(true)
            .delimiter(self.delimiter)
            .quote(self.quote)
            .escape(self.escape)
            .comment(self.comment)
            .from_reader(text)
    }
}

/// A JSON object's members in their order, with numbers as they were written.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> serde::Deserialize<'de> for Members<'de> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> serde::de::Visitor<'de> for Visitor {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: serde::de::MapAccess<'de>>(
                self,
                mut map: A,
            ) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Members)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

struct Download {
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
    runtime: Handle,
}

impl Read for Download {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.runtime.block_on(self.chunks.next()) else { return Ok(0) };
            self.chunk = chunk.map_err(io::Error::other)?;
        }
        let count = self.chunk.len().min(out.len());
        self.chunk.copy_to_slice(&mut out[..count]);
        Ok(count)
    }
}

/// Reads another encoding as UTF-8. It needs room for a whole character, so it stands behind a buffer.
struct Transcoder<R> {
    input: R,
    /// `None` at the end.
    decoder: Option<Decoder>,
}

impl<R: BufRead> Read for Transcoder<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let input = self.input.fill_buf()?;
            let is_last = input.is_empty();
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(input, out, is_last);
            if let DecoderResult::Malformed(..) = result {
                return Err(io::Error::other(format!(
                    "it is not valid {}; set the option encoding",
                    decoder.encoding().name()
                )));
            }
            self.input.consume(read);
            if is_last {
                self.decoder = None;
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}
