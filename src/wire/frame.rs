//! Framing. After start-up every message is a tag byte, a 32-bit length that counts itself, and a
//! body. Nothing here knows of sockets.

use std::io;

use bytes::{BufMut, BytesMut};
use pgwire::messages::{DecodeContext, Message};

/// The tag and the length.
pub const HEADER: usize = 5;

/// PostgreSQL's own limit on one message.
const MAX_LENGTH: usize = 0x3fff_ffff;

/// Bytes that break the protocol. They end the connection that they came on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("malformed protocol message")
    }
}

impl std::error::Error for Malformed {}

impl From<Malformed> for io::Error {
    fn from(malformed: Malformed) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, malformed)
    }
}

/// The tag and whole size of the message that `bytes` starts with, once its header is there.
pub fn peek(bytes: &[u8]) -> Result<Option<(u8, usize)>, Malformed> {
    let Some(&[tag, a, b, c, d]) = bytes.first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes([a, b, c, d]) as usize;
    if !(4..=MAX_LENGTH).contains(&length) {
        return Err(Malformed);
    }
    Ok(Some((tag, length + 1)))
}

/// The complete messages that `bytes` starts with, headers included.
pub fn split(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (_, size) = peek(bytes).ok()??;
        let (frame, rest) = bytes.split_at_checked(size)?;
        bytes = rest;
        Some(frame)
    })
}

/// Appends one of pgwire's messages. One that exceeds the protocol's limit is left out.
pub fn encode(out: &mut BytesMut, message: &impl Message) {
    let start = out.len();
    if message.encode(out).is_err() {
        out.truncate(start);
    }
}

/// Reads a whole message as one of pgwire's types. Its tag is not looked at.
pub fn decode<M: Message>(frame: &[u8]) -> Result<M, Malformed> {
    M::decode(&mut frame.into(), &DecodeContext::default()).ok().flatten().ok_or(Malformed)
}

/// Appends one message, whose body `body` writes.
pub fn put(out: &mut BytesMut, tag: u8, body: impl FnOnce(&mut BytesMut)) {
    out.put_u8(tag);
    put_sized(out, body);
}

/// Appends a length that counts itself, and what `body` writes.
pub fn put_sized(out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_u32(0);
    body(out);
    let length = u32::try_from(out.len() - start).unwrap_or(u32::MAX);
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

pub fn put_string(out: &mut BytesMut, text: impl AsRef<[u8]>) {
    out.put_slice(text.as_ref());
    out.put_u8(0);
}

/// Appends a 16-bit count. A larger one is cut to the maximum, which the peer then rejects.
pub fn put_count(out: &mut BytesMut, count: usize) {
    out.put_u16(u16::try_from(count).unwrap_or(u16::MAX));
}

/// Appends a column or parameter value: its length, or -1 for NULL, and its bytes.
pub fn put_value(out: &mut BytesMut, value: Option<&[u8]>) {
    out.put_i32(value.map_or(-1, |bytes| i32::try_from(bytes.len()).unwrap_or(i32::MAX)));
    out.put_slice(value.unwrap_or_default());
}

/// Reads the fields of a message body from left to right.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields of a whole message.
    pub fn of(frame: &'a [u8]) -> Self {
        Self(frame.get(HEADER..).unwrap_or_default())
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    /// A string, without its terminating zero.
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let length = memchr::memchr(0, self.0).ok_or(Malformed)?;
        Ok(&self.bytes(length + 1)?[..length])
    }

    /// The name of a statement or a portal, cut as the server cuts it.
    pub fn name(&mut self) -> Result<&'a [u8], Malformed> {
        const SIGNIFICANT: usize = 63;
        // Most names are a few bytes long or empty, and for those `memchr` is slower than a plain
        // loop.
        let length = self.0.iter().position(|&byte| byte == 0).ok_or(Malformed)?;
        Ok(&self.bytes(length + 1)?[..length.min(SIGNIFICANT)])
    }

    /// A string, with anything that is not UTF-8 replaced.
    pub fn text(&mut self) -> Result<String, Malformed> {
        Ok(String::from_utf8_lossy(self.string()?).into_owned())
    }

    /// A column or parameter value. `None` is NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>, Malformed> {
        match self.u32()? {
            u32::MAX => Ok(None),
            length => self.bytes(length as usize).map(Some),
        }
    }

    /// A 16-bit count and that many items.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    /// Fails if anything is left.
    pub fn end(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_below_its_own_size_is_malformed() {
        assert_eq!(peek(b"Q\0\0\0\x03"), Err(Malformed));
        assert_eq!(peek(b"Q\0\0\0"), Ok(None));
        assert_eq!(peek(b"S\0\0\0\x04"), Ok(Some((crate::wire::tag::SYNC, 5))));
    }

    #[test]
    fn random_messages_split_into_a_prefix_of_themselves() {
        use crate::wire::request::Request;
        let (mut random, mut read, mut refused) = (fastrand::Rng::with_seed(1), 0, 0);
        for _ in 0..100_000 {
            // Real tags, with lengths and bodies that are only sometimes right.
            let mut bytes = Vec::new();
            for _ in 0..random.usize(..4) {
                let size = random.u32(..8);
                bytes.extend(random.choice(b"QPBDECSHFcf"));
                bytes.extend((size + random.choice([4, 4, 4, 4, 0, 5]).unwrap()).to_be_bytes());
                bytes.extend((0..size).filter_map(|_| random.choice(b"\0\0\0SPa")));
            }
            let frames: Vec<_> = split(&bytes).collect();
            assert!(bytes.starts_with(&frames.concat()));
            for frame in frames {
                match Request::read(frame) {
                    Ok(Request::Other) => {}
                    Ok(_) => read += 1,
                    Err(Malformed) => refused += 1,
                }
            }
        }
        assert!(read > 10_000 && refused > 10_000, "{read} were read and {refused} refused");
    }
}
