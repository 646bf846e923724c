//! Messages from a server to a client: the ones we generate, and the few we look into.

use bytes::{BufMut, Bytes, BytesMut};
use pgwire::messages::data::{DataRow, FieldDescription, ParameterDescription, RowDescription};
use pgwire::messages::response::CommandComplete;

use super::frame::{Fields, HEADER, Malformed, encode, put_value};
use super::request::Formats;
use super::tag;

pub const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";
pub const BIND_COMPLETE: &[u8] = b"2\0\0\0\x04";
pub const CLOSE_COMPLETE: &[u8] = b"3\0\0\0\x04";
pub const NO_DATA: &[u8] = b"n\0\0\0\x04";
pub const EMPTY_QUERY: &[u8] = b"I\0\0\0\x04";
pub const PORTAL_SUSPENDED: &[u8] = b"s\0\0\0\x04";
pub const NO_PARAMETERS: &[u8] = b"t\0\0\0\x06\0\0";

/// The transaction status in a `ReadyForQuery`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Status {
    Idle = b'I',
    InBlock = b'T',
    Failed = b'E',
}

impl Status {
    pub fn read(frame: &[u8]) -> Result<Self, Malformed> {
        let byte = Fields::of(frame).u8()?;
        [Self::Idle, Self::InBlock, Self::Failed]
            .into_iter()
            .find(|it| *it as u8 == byte)
            .ok_or(Malformed)
    }
}

/// The bytes of a column description that follow its name.
const COLUMN_TAIL: usize = 18;

/// Appends a `ReadyForQuery`.
pub fn ready(out: &mut BytesMut, status: Status) {
    out.put_slice(&[tag::READY_FOR_QUERY, 0, 0, 0, 5, status as u8]);
}

/// Appends a `CommandComplete` with this command tag.
pub fn complete(out: &mut BytesMut, command: &str) {
    encode(out, &CommandComplete::new(command.into()));
}

/// A `ParameterDescription` of these types.
pub fn parameter_description(types: &[u32]) -> Bytes {
    let mut out = BytesMut::new();
    encode(&mut out, &ParameterDescription::new(types.into()));
    out.freeze()
}

/// A `RowDescription` of `text` columns.
pub fn text_description(out: &mut BytesMut, names: &[&str], formats: &Formats) {
    const TEXT: u32 = 25;
    let column = |(index, name): (usize, &&str)| {
        FieldDescription::new((*name).into(), 0, 0, TEXT, -1, -1, formats.is_binary(index).into())
    };
    encode(out, &RowDescription::new(names.iter().enumerate().map(column).collect()));
}

pub fn data_row(out: &mut BytesMut, values: &[Option<String>]) {
    let mut data = BytesMut::new();
    for value in values {
        put_value(&mut data, value.as_deref().map(str::as_bytes));
    }
    encode(out, &DataRow::new(data, i16::try_from(values.len()).unwrap_or(i16::MAX)));
}

/// A column of a `RowDescription`.
pub struct Column<'a> {
    pub name: &'a [u8],
    /// The OID of the table that it is a column of, or zero for an expression.
    pub table: u32,
    pub type_oid: u32,
    pub modifier: u32,
}

/// Reads the columns of a `RowDescription`.
pub fn columns(frame: &[u8]) -> Result<Vec<Column<'_>>, Malformed> {
    Fields::of(frame).list(|fields| {
        let (name, table, _number) = (fields.string()?, fields.u32()?, fields.u16()?);
        let (type_oid, _size, modifier, _format) =
            (fields.u32()?, fields.u16()?, fields.u32()?, fields.u16()?);
        Ok(Column { name, table, type_oid, modifier })
    })
}

/// A copy of a `RowDescription`, with the format codes that a Bind asked for.
pub fn with_formats(frame: &[u8], formats: &Formats) -> Result<BytesMut, Malformed> {
    let mut out = BytesMut::from(frame);
    let mut fields = Fields::of(frame);
    for index in 0..fields.u16()? {
        fields.string()?;
        fields.bytes(COLUMN_TAIL)?;
        out[frame.len() - fields.0.len() - 1] = formats.is_binary(index.into()).into();
    }
    Ok(out)
}

/// The command tag of a `CommandComplete`, such as `INSERT 0 1`.
pub fn command_tag(frame: &[u8]) -> &[u8] {
    frame.get(HEADER..frame.len() - 1).unwrap_or_default()
}
