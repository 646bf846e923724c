//! One side of a session: its socket, and the bytes that have been read from it.
//!
//! Reads and writes are polled and never block, so that one task can move both directions at once.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use smallvec::SmallVec;
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::outbox::{Outbox, consume};
use super::{Socket, tag};

/// The size of a buffer between bursts.
const RESTING_SIZE: usize = 8 << 10;

/// The most that one read takes.
const LARGEST_READ: usize = 128 << 10;

/// How far our half of the connection is.
#[derive(PartialEq, Eq)]
enum Writing {
    Open,
    /// It is to be shut down once the outbox is empty.
    Closing,
    Closed,
}

pub struct Peer {
    socket: Socket,
    pub input: BytesMut,
    /// How many of the next input bytes belong to a message that is passed on as it arrives.
    pub passing: usize,
    /// Whether the other end has closed. The requests that a client sent before that still count.
    pub has_ended: bool,
    writing: Writing,
    /// Whether TLS may still hold some of what was written.
    is_unflushed: bool,
    /// Whether a buffer has grown beyond [`RESTING_SIZE`].
    has_grown: bool,
    read_size: usize,
}

impl Peer {
    /// `input` holds what has already been read from the socket.
    pub fn new(socket: Socket, input: BytesMut) -> Self {
        Self {
            socket,
            input,
            passing: 0,
            has_ended: false,
            writing: Writing::Open,
            is_unflushed: false,
            has_grown: false,
            read_size: RESTING_SIZE,
        }
    }

    /// Moves on what has arrived of the message being passed. Returns whether that was all of it.
    pub fn pass_to(&mut self, outbox: &mut Outbox) -> bool {
        let count = self.passing.min(self.input.len());
        outbox.push(&self.input[..count]);
        consume(&mut self.input, count);
        self.passing -= count;
        self.passing == 0
    }

    /// Has our half of the connection shut down once the outbox is written.
    pub fn close_after_writing(&mut self) {
        self.writing = Writing::Closing;
    }

    /// See [`Socket::is_silent`].
    pub fn is_silent(&self) -> bool {
        self.socket.is_silent()
    }

    /// See [`Socket::move_here`].
    pub fn move_here(self) -> io::Result<Self> {
        Ok(Self { socket: self.socket.move_here()?, ..self })
    }

    /// Tells a server that we are about to close the connection, if that takes no waiting.
    pub fn terminate(&mut self) {
        let mut outbox = Outbox::default();
        outbox.push(&[tag::TERMINATE, 0, 0, 0, 4]);
        let _ = self.write(&mut Context::from_waker(Waker::noop()), &mut outbox);
    }

    /// Waits until the other end has closed.
    pub async fn closed(&mut self) {
        while self.socket.receive(&mut self.input).await.is_ok() {
            self.input.clear();
        }
    }

    /// Writes the whole outbox, waiting for as long as that takes.
    pub async fn flush(&mut self, outbox: &mut Outbox) -> io::Result<()> {
        for slice in std::mem::take(outbox).slices() {
            self.socket.send(slice).await?;
        }
        Ok(())
    }

    /// Writes as much as the socket takes. Returns whether that ended a backlog.
    pub fn write(&mut self, cx: &mut Context<'_>, outbox: &mut Outbox) -> io::Result<bool> {
        let was_backlogged = outbox.is_backlogged();
        self.has_grown |= outbox.tail.len() > RESTING_SIZE;
        while outbox.unsent() > 0 {
            let written = if outbox.is_contiguous() {
                Pin::new(&mut self.socket).poll_write(cx, &outbox.tail)
            } else {
                self.write_slices(cx, outbox)
            };
            match written? {
                Poll::Pending => break,
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => outbox.advance(count),
            }
            self.is_unflushed = self.socket.is_tls();
        }
        if self.is_unflushed {
            self.is_unflushed = Pin::new(&mut self.socket).poll_flush(cx)?.is_pending();
        }
        if self.writing == Writing::Closing
            && outbox.unsent() == 0
            && Pin::new(&mut self.socket).poll_shutdown(cx)?.is_ready()
        {
            self.writing = Writing::Closed;
        }
        Ok(was_backlogged && !outbox.is_backlogged())
    }

    #[inline(never)]
    fn write_slices(&mut self, cx: &mut Context<'_>, outbox: &Outbox) -> Poll<io::Result<usize>> {
        const AT_ONCE: usize = 8;
        let slices: SmallVec<[_; AT_ONCE]> =
            outbox.slices().take(AT_ONCE).map(IoSlice::new).collect();
        Pin::new(&mut self.socket).poll_write_vectored(cx, &slices)
    }

    /// Reads what has arrived, and returns whether there was anything. The end of the stream is an
    /// error.
    pub fn read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if self.input.capacity() - self.input.len() < self.read_size / 4 {
            self.input.reserve(self.read_size);
        }
        let room = self.input.capacity() - self.input.len();
        let Poll::Ready(count) = poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.input)?
        else {
            return Ok(false);
        };
        self.read_size =
            if count == room { (self.read_size * 2).min(LARGEST_READ) } else { RESTING_SIZE };
        self.has_grown |= self.input.len() > RESTING_SIZE;
        if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(true) }
    }

    /// Like [`Self::read`], but the end of the stream sets `has_ended` and counts as something read.
    pub fn read_to_end(&mut self, cx: &mut Context<'_>) -> bool {
        !self.has_ended
            && self.read(cx).unwrap_or_else(|_| {
                self.has_ended = true;
                true
            })
    }

    /// Frees the buffers if a burst has made them large, and they are empty again.
    pub fn shrink(&mut self, outbox: &mut Outbox) {
        if self.has_grown && self.input.is_empty() && outbox.tail.is_empty() {
            (self.input, outbox.tail, self.has_grown) = (BytesMut::new(), BytesMut::new(), false);
        }
    }
}
