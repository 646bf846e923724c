//! Messages from a client to a server: reading the ones we look into, writing the ones we send.

use bytes::{BufMut, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::startup::Startup;

use super::frame::{Fields, Malformed, put, put_count, put_sized, put_string, put_value};
use super::tag;

// A first packet that starts no session has one of these codes in place of the protocol version.
pub const CANCEL_CODE: u32 = 80_877_102;
pub const TLS_CODE: u32 = 80_877_103;
pub const GSS_CODE: u32 = 80_877_104;

/// The part of a Bind message that gives no parameter, and asks for text.
pub const NO_ARGUMENTS: &[u8] = &[0; 6];

/// Whether a Describe or Close names a statement or a portal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Target {
    Statement = b'S',
    Portal = b'P',
}

/// A client's message, borrowed from its frame.
#[derive(Debug, Clone, Copy)]
pub enum Request<'a> {
    Query(&'a [u8]),
    /// `definition` is the text and the declared types, as [`Definition`] reads them.
    Parse {
        name: &'a [u8],
        definition: &'a [u8],
    },
    /// `arguments` is the rest of the message, as [`Arguments`] reads it.
    Bind {
        portal: &'a [u8],
        statement: &'a [u8],
        arguments: &'a [u8],
    },
    Describe(Target, &'a [u8]),
    /// A `limit` of zero asks for all rows.
    Execute {
        portal: &'a [u8],
        limit: usize,
    },
    Close(Target, &'a [u8]),
    Sync,
    Flush,
    /// `FunctionCall`.
    Call,
    /// `CopyDone` or `CopyFail`.
    CopyEnd,
    Other,
}

impl<'a> Request<'a> {
    pub fn read(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of(frame);
        let target = |fields: &mut Fields<'_>| {
            let byte = fields.u8()?;
            [Target::Statement, Target::Portal]
                .into_iter()
                .find(|it| *it as u8 == byte)
                .ok_or(Malformed)
        };
        let request = match *frame.first().ok_or(Malformed)? {
            tag::PARSE => return Ok(Self::Parse { name: fields.name()?, definition: fields.0 }),
            tag::BIND => {
                let (portal, statement) = (fields.name()?, fields.name()?);
                return Ok(Self::Bind { portal, statement, arguments: fields.0 });
            }
            tag::FUNCTION_CALL => return Ok(Self::Call),
            tag::COPY_DONE | tag::COPY_FAIL => return Ok(Self::CopyEnd),
            tag::QUERY => Self::Query(fields.string()?),
            tag::DESCRIBE => Self::Describe(target(&mut fields)?, fields.name()?),
            tag::CLOSE => Self::Close(target(&mut fields)?, fields.name()?),
            tag::EXECUTE => Self::Execute {
                portal: fields.name()?,
                limit: usize::try_from(fields.u32()?.cast_signed()).unwrap_or(0),
            },
            tag::SYNC => Self::Sync,
            tag::FLUSH => Self::Flush,
            _ => return Ok(Self::Other),
        };
        fields.end()?;
        Ok(request)
    }
}

/// What a Parse message prepares.
pub struct Definition<'a> {
    pub sql: &'a [u8],
    /// Declared parameter types. Zero leaves a type to the server.
    pub types: Vec<u32>,
}

impl<'a> Definition<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let definition = Self { sql: fields.string()?, types: fields.list(Fields::u32)? };
        fields.end()?;
        Ok(definition)
    }
}

/// One parameter of a Bind message.
#[derive(Debug, Clone, Copy)]
pub struct Argument<'a> {
    pub binary: bool,
    pub bytes: Option<&'a [u8]>,
}

impl<'a> Argument<'a> {
    pub fn text(text: &'a str) -> Self {
        Self { binary: false, bytes: Some(text.as_bytes()) }
    }
}

/// Format codes: none (all text), one (for all), or one per item. `true` is binary.
#[derive(Debug, Clone, Default)]
pub struct Formats(Vec<bool>);

impl Formats {
    fn read(fields: &mut Fields<'_>) -> Result<Self, Malformed> {
        let code = |fields: &mut Fields<'_>| match fields.u16()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed),
        };
        fields.list(code).map(Self)
    }

    pub fn is_binary(&self, index: usize) -> bool {
        match self.0[..] {
            [all] => all,
            _ => self.0.get(index).is_some_and(|&binary| binary),
        }
    }

    /// Whether these codes are valid for `count` items.
    pub fn fit(&self, count: usize) -> bool {
        self.0.len() <= 1 || self.0.len() == count
    }
}

/// The parameters of a Bind message, and the formats in which it wants its result.
#[derive(Default)]
pub struct Arguments<'a> {
    pub values: Vec<Argument<'a>>,
    pub results: Formats,
}

impl<'a> Arguments<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let formats = Formats::read(&mut fields)?;
        let values = fields.list(Fields::value)?;
        let results = Formats::read(&mut fields)?;
        fields.end()?;
        if !formats.fit(values.len()) {
            return Err(Malformed);
        }
        let argument = |(index, bytes)| Argument { binary: formats.is_binary(index), bytes };
        Ok(Self { values: values.into_iter().enumerate().map(argument).collect(), results })
    }
}

/// The start-up packet. Of two parameters with one name, the later counts.
pub fn startup(parameters: &[(&str, &str)]) -> std::io::Result<BytesMut> {
    let (mut message, mut packet) = (Startup::new(), BytesMut::new());
    message.parameters.extend(parameters.iter().map(|&(name, value)| (name.into(), value.into())));
    message.encode(&mut packet).map_err(std::io::Error::other)?;
    Ok(packet)
}

/// Appends a `CancelRequest`. `key` is the body of the server's `BackendKeyData`.
pub fn cancel(out: &mut BytesMut, key: &[u8]) {
    put_sized(out, |out| {
        out.put_u32(CANCEL_CODE);
        out.put_slice(key);
    });
}

pub fn query(out: &mut BytesMut, sql: &str) {
    put(out, tag::QUERY, |out| put_string(out, sql));
}

pub fn parse(out: &mut BytesMut, name: &[u8], sql: &str, types: &[u32]) {
    put(out, tag::PARSE, |out| {
        put_string(out, name);
        put_string(out, sql);
        put_count(out, types.len());
        for &oid in types {
            out.put_u32(oid);
        }
    });
}

pub fn bind(out: &mut BytesMut, portal: &[u8], statement: &[u8], arguments: &Arguments<'_>) {
    put(out, tag::BIND, |out| {
        put_string(out, portal);
        put_string(out, statement);
        put_count(out, arguments.values.len());
        arguments.values.iter().for_each(|value| out.put_u16(value.binary.into()));
        put_count(out, arguments.values.len());
        arguments.values.iter().for_each(|value| put_value(out, value.bytes));
        put_count(out, arguments.results.0.len());
        arguments.results.0.iter().for_each(|&binary| out.put_u16(binary.into()));
    });
}

/// Appends a message whose body is some zero-terminated `names`, followed by `rest` as it is.
pub fn raw(out: &mut BytesMut, tag: u8, names: &[&[u8]], rest: &[u8]) {
    put(out, tag, |out| {
        for name in names {
            put_string(out, name);
        }
        out.put_slice(rest);
    });
}

fn targeted(out: &mut BytesMut, tag: u8, target: Target, name: &[u8]) {
    put(out, tag, |out| {
        out.put_u8(target as u8);
        put_string(out, name);
    });
}

pub fn describe(out: &mut BytesMut, target: Target, name: &[u8]) {
    targeted(out, tag::DESCRIBE, target, name);
}

pub fn close(out: &mut BytesMut, target: Target, name: &[u8]) {
    targeted(out, tag::CLOSE, target, name);
}

pub fn execute(out: &mut BytesMut, portal: &[u8]) {
    put(out, tag::EXECUTE, |out| {
        put_string(out, portal);
        out.put_u32(0);
    });
}

pub fn sync(out: &mut BytesMut) {
    put(out, tag::SYNC, |_| {});
}

pub fn flush(out: &mut BytesMut) {
    put(out, tag::FLUSH, |_| {});
}

/// Calls a function without arguments, for a binary result.
pub fn call(out: &mut BytesMut, function: u32) {
    put(out, tag::FUNCTION_CALL, |out| {
        out.put_u32(function);
        out.put_u32(0);
        out.put_u16(1);
    });
}
