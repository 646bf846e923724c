//! Messages from a server to a client: the ones we generate, and the few we look into.

use bytes::{BufMut, BytesMut};

use super::frame::{Fields, HEADER, Malformed, put, put_count, put_string, put_value};
use super::request::Formats;

pub const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";
pub const BIND_COMPLETE: &[u8] = b"2\0\0\0\x04";
pub const CLOSE_COMPLETE: &[u8] = b"3\0\0\0\x04";
pub const NO_DATA: &[u8] = b"n\0\0\0\x04";
pub const PORTAL_SUSPENDED: &[u8] = b"s\0\0\0\x04";
pub const NO_PARAMETERS: &[u8] = b"t\0\0\0\x06\0\0";

/// The codes of authentication requests.
pub mod auth {
    pub const OK: u32 = 0;
    pub const CLEARTEXT: u32 = 3;
    pub const MD5: u32 = 5;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

/// The bytes of a column description that follow its name.
const COLUMN_TAIL: usize = 18;

pub fn authentication(out: &mut BytesMut, code: u32, data: &[u8]) {
    put(out, b'R', |out| {
        out.put_u32(code);
        out.put_slice(data);
    });
}

pub fn ready(out: &mut BytesMut, status: u8) {
    out.put_slice(&[b'Z', 0, 0, 0, 5, status]);
}

pub fn complete(out: &mut BytesMut, tag: &str) {
    put(out, b'C', |out| put_string(out, tag));
}

/// An `ErrorResponse`, or a `NoticeResponse` when `severity` is `WARNING`.
pub fn report(out: &mut BytesMut, severity: &str, code: &str, message: &str) {
    report_fields(out, severity, &[(b'C', code), (b'M', message)]);
}

pub fn report_fields(out: &mut BytesMut, severity: &str, fields: &[(u8, &str)]) {
    put(out, if severity == "WARNING" { b'N' } else { b'E' }, |out| {
        for &(field, text) in [(b'S', severity), (b'V', severity)].iter().chain(fields) {
            out.put_u8(field);
            put_string(out, text);
        }
        out.put_u8(0);
    });
}

/// One field of an `ErrorResponse`, such as `b'M'` for its message.
pub fn report_field(frame: &[u8], wanted: u8) -> String {
    let mut fields = Fields::of(frame);
    while let (Ok(field), Ok(text)) = (fields.u8(), fields.text()) {
        if field == wanted {
            return text;
        }
    }
    String::new()
}

/// A `RowDescription` of `text` columns.
pub fn text_description(out: &mut BytesMut, names: &[&str], formats: &Formats) {
    put(out, b'T', |out| {
        put_count(out, names.len());
        for (index, name) in names.iter().enumerate() {
            put_string(out, name);
            out.put_bytes(0, 6);
            out.put_u32(25);
            out.put_i16(-1);
            out.put_i32(-1);
            out.put_u16(formats.is_binary(index).into());
        }
    });
}

pub fn data_row(out: &mut BytesMut, values: &[Option<String>]) {
    put(out, b'D', |out| {
        put_count(out, values.len());
        for value in values {
            put_value(out, value.as_deref().map(str::as_bytes));
        }
    });
}

/// A column of a `RowDescription`.
pub struct Column<'a> {
    pub name: &'a [u8],
    /// The OID of the table that it is a column of, or zero for an expression.
    pub table: u32,
    pub type_oid: u32,
    pub modifier: u32,
}

pub fn columns(frame: &[u8]) -> Result<Vec<Column<'_>>, Malformed> {
    Fields::of(frame).list(|fields| {
        let (name, table, _number) = (fields.string()?, fields.u32()?, fields.u16()?);
        let (type_oid, _size, modifier, _format) =
            (fields.u32()?, fields.u16()?, fields.u32()?, fields.u16()?);
        Ok(Column { name, table, type_oid, modifier })
    })
}

/// A `RowDescription` again, with the format codes that a Bind asked for.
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
