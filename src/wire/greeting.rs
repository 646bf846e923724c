//! What a server sends between `AuthenticationOk` and its first `ReadyForQuery`.

use std::io;

use bytes::{Bytes, BytesMut};

use super::frame::{self, HEADER};
use super::reply::{self, Status};
use super::{Reports, Socket, tag};

#[derive(Default)]
pub struct Greeting {
    /// All its messages before the key: the reported settings, and perhaps warnings.
    messages: BytesMut,
    pub reports: Reports,
    /// The body of its `BackendKeyData`, by which a cancel request names the connection.
    pub key: Bytes,
    /// What has followed the key, such as the notices of a login trigger.
    rest: BytesMut,
}

impl Greeting {
    /// Reads it to its end, unless the server refuses the login after all, with the error that is returned.
    pub async fn read(
        socket: &mut Socket,
        input: &mut BytesMut,
    ) -> io::Result<Result<Self, BytesMut>> {
        let mut greeting = Self::default();
        loop {
            let frame = socket.frame(input, usize::MAX).await?;
            if frame[0] == tag::PARAMETER_STATUS {
                greeting.reports.note(&frame);
            }
            match frame[0] {
                tag::ERROR => return Ok(Err(frame)),
                tag::READY_FOR_QUERY => return Ok(Ok(greeting)),
                tag::BACKEND_KEY => greeting.key = Bytes::copy_from_slice(&frame[HEADER..]),
                _ if greeting.key.is_empty() => greeting.messages.extend_from_slice(&frame),
                _ => greeting.rest.extend_from_slice(&frame),
            }
        }
    }

    /// Appends it for a client, which is given `key`.
    pub fn put(&self, key: &[u8], out: &mut BytesMut) {
        out.extend_from_slice(&self.messages);
        if !key.is_empty() {
            frame::put(out, tag::BACKEND_KEY, |out| out.extend_from_slice(key));
        }
        out.extend_from_slice(&self.rest);
        reply::ready(out, Status::Idle);
    }
}
