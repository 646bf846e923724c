//! The two sockets of a session, with their buffers.
//!
//! Both directions move at once. A client may send a long pipeline before it reads, and the backend
//! stops reading while its own output is stuck, so blocking on either write would deadlock.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use smallvec::SmallVec;
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use crate::sql::MAX_STATEMENT;
use crate::wire::Socket;

/// With this much waiting to be written to one side, the other is not read.
pub const BACKLOG: usize = 256 << 10;

/// The size of a buffer at rest, and the most that one read takes.
const RESTING: usize = 8 << 10;
const LARGEST_READ: usize = 128 << 10;

#[expect(clippy::struct_excessive_bools, reason = "independent states of a socket")]
pub struct Leg {
    pub socket: Socket,
    pub input: BytesMut,
    pub output: BytesMut,
    /// What goes before `output`: large replies, which stay in their memos, and the bytes between.
    pieces: VecDeque<Bytes>,
    piece_bytes: usize,
    /// How many of the next input bytes belong to a message that is passed on as it arrives.
    pub passing: usize,
    /// Whether the peer has closed. The requests that a client sent before that still count.
    pub ended: bool,
    /// Whether to end our half of the connection once the output is written.
    pub closing: bool,
    /// Whether TLS may still hold some of the output.
    unflushed: bool,
    /// Whether a buffer has grown beyond its size at rest.
    grown: bool,
    read_size: usize,
}

impl Leg {
    pub fn new(socket: Socket, input: BytesMut) -> Self {
        Self {
            socket,
            input,
            output: BytesMut::new(),
            pieces: VecDeque::new(),
            piece_bytes: 0,
            passing: 0,
            ended: false,
            closing: false,
            unflushed: false,
            grown: false,
            read_size: RESTING,
        }
    }

    /// Moves on what has arrived of the message being passed. Returns whether that was all of it.
    pub fn pass_to(&mut self, other: &mut Self) -> bool {
        let count = self.passing.min(self.input.len());
        other.output.extend_from_slice(&self.input[..count]);
        consume(&mut self.input, count);
        self.passing -= count;
        self.passing == 0
    }

    /// How many bytes wait to be written.
    pub fn unsent(&self) -> usize {
        self.piece_bytes + self.output.len()
    }

    /// Inserts each piece at its place in `output`, without copying it. The places must ascend.
    pub fn splice(&mut self, pieces: Vec<(usize, Bytes)>) {
        let mut passed = 0;
        for (place, piece) in pieces {
            let before = self.output.split_to(place - passed).freeze();
            self.piece_bytes += before.len() + piece.len();
            self.pieces.extend([before, piece]);
            passed = place;
        }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.piece_bytes = 0;
        for piece in std::mem::take(&mut self.pieces) {
            self.socket.send(&piece).await?;
        }
        self.socket.send(&self.output.split()).await
    }

    /// Writes what the socket takes. Returns whether that ended a backlog.
    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let backlogged = self.unsent() >= BACKLOG;
        self.grown |= self.output.len() > RESTING;
        while self.unsent() > 0 {
            let written = if self.piece_bytes == 0 {
                Pin::new(&mut self.socket).poll_write(cx, &self.output)
            } else {
                self.write_pieces(cx)
            };
            let Poll::Ready(mut count) = written? else { break };
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            } else if self.piece_bytes > 0 {
                count = self.advance_pieces(count);
            }
            consume(&mut self.output, count);
            self.unflushed = self.socket.is_tls();
        }
        if self.unflushed {
            self.unflushed = Pin::new(&mut self.socket).poll_flush(cx)?.is_pending();
        }
        if self.closing && self.unsent() == 0 {
            self.closing = Pin::new(&mut self.socket).poll_shutdown(cx)?.is_pending();
        }
        Ok(backlogged && self.unsent() < BACKLOG)
    }

    #[inline(never)]
    fn write_pieces(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        const AT_ONCE: usize = 8;
        let all = self.pieces.iter().map(|piece| &piece[..]).chain([&self.output[..]]);
        let slices: SmallVec<[_; AT_ONCE]> = all.take(AT_ONCE).map(IoSlice::new).collect();
        Pin::new(&mut self.socket).poll_write_vectored(cx, &slices)
    }

    /// Drops `count` written bytes from the pieces. Returns how many of them were of `output`.
    #[inline(never)]
    fn advance_pieces(&mut self, mut count: usize) -> usize {
        while let Some(piece) = self.pieces.front_mut() {
            let taken = count.min(piece.len());
            piece.advance(taken);
            (self.piece_bytes, count) = (self.piece_bytes - taken, count - taken);
            if self.pieces.pop_front_if(|piece| piece.is_empty()).is_none() {
                break;
            }
        }
        count
    }

    /// Reads what has arrived. Returns whether there was anything.
    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if self.input.capacity() - self.input.len() < self.read_size / 4 {
            self.input.reserve(self.read_size);
        }
        let room = self.input.capacity() - self.input.len();
        let Poll::Ready(count) = poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.input)?
        else {
            return Ok(false);
        };
        self.read_size =
            if count == room { (self.read_size * 2).min(LARGEST_READ) } else { RESTING };
        self.grown |= self.input.len() > RESTING;
        if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(true) }
    }

    /// Like [`Self::read`], but the end of the stream is news and no error.
    fn read_to_end(&mut self, cx: &mut Context<'_>) -> bool {
        !self.ended
            && self.read(cx).unwrap_or_else(|_| {
                self.ended = true;
                true
            })
    }

    /// Gives back the memory of a burst.
    fn rest(&mut self) {
        if self.grown && self.input.is_empty() && self.output.is_empty() {
            (self.input, self.output, self.grown) = (BytesMut::new(), BytesMut::new(), false);
        }
    }
}

/// Drops the first `count` bytes. If that is all, the next go to the same, still cached, memory.
pub fn consume(buffer: &mut BytesMut, count: usize) {
    if count == buffer.len() { buffer.clear() } else { buffer.advance(count) }
}

/// Writes to both sides, and is ready when there is something new to act on. With `hold`, nothing
/// goes to the client. Once `until` is set and all is written, it reports the end of the session.
pub fn pump(
    cx: &mut Context<'_>,
    client: &mut Leg,
    backend: &mut Leg,
    hold: bool,
    until: Option<&AtomicBool>,
) -> Poll<io::Result<()>> {
    // A backend that has closed may still have told us why, so only reading ends the session.
    let mut news = backend.write(cx).unwrap_or_else(|_| {
        backend.output.clear();
        false
    });
    news |= !hold && client.write(cx)?;
    if client.unsent() == 0 && until.is_some_and(|until| until.load(SeqCst)) {
        return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
    }
    if client.unsent() < BACKLOG && backend.read(cx)? {
        return Poll::Ready(Ok(()));
    }
    let has_room = backend.unsent() < BACKLOG && client.input.len() <= MAX_STATEMENT;
    if (has_room && client.read_to_end(cx)) || news {
        return Poll::Ready(Ok(()));
    }
    if backend.passing == 0 && client.passing == 0 {
        client.rest();
        backend.rest();
    }
    Poll::Pending
}
