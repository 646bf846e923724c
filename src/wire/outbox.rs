//! The bytes that wait to be written to one connection. Nothing here knows of sockets.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

/// With this many bytes waiting for one side of a session, the other side is no longer read.
const BACKLOG: usize = 256 << 10;

#[derive(Default)]
pub struct Outbox {
    /// The end of the waiting bytes. New messages are appended here.
    pub tail: BytesMut,
    /// What goes before `tail`: large replies, which are shared with their memos and not copied,
    /// and the bytes between them.
    pieces: VecDeque<Bytes>,
    piece_bytes: usize,
}

impl Outbox {
    pub fn push(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    /// How many bytes wait to be written.
    pub fn unsent(&self) -> usize {
        self.piece_bytes + self.tail.len()
    }

    pub fn is_backlogged(&self) -> bool {
        self.unsent() >= BACKLOG
    }

    /// Inserts each piece at its offset in `tail`, without copying it. The offsets must ascend.
    pub fn splice(&mut self, pieces: Vec<(usize, Bytes)>) {
        let mut passed = 0;
        for (offset, piece) in pieces {
            let before = self.tail.split_to(offset - passed).freeze();
            self.piece_bytes += before.len() + piece.len();
            self.pieces.extend([before, piece]);
            passed = offset;
        }
    }

    /// Whether all the waiting bytes are in `tail`.
    pub(super) fn is_contiguous(&self) -> bool {
        self.piece_bytes == 0
    }

    /// The waiting bytes, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]])
    }

    /// Drops the first `count` bytes, which have been written.
    pub fn advance(&mut self, mut count: usize) {
        if !self.is_contiguous() {
            count = self.advance_pieces(count);
        }
        consume(&mut self.tail, count);
    }

    /// Drops up to `count` bytes from the pieces. Returns how many are left to drop from `tail`.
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
}

/// Drops the first `count` bytes of a buffer. An emptied buffer starts again at its beginning,
/// where the memory is still in the CPU's cache.
pub fn consume(buffer: &mut BytesMut, count: usize) {
    if count == buffer.len() { buffer.clear() } else { buffer.advance(count) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spliced_pieces_leave_in_order_however_the_writes_are_cut() {
        for step in 1..=9 {
            let (mut outbox, mut written) = (Outbox::default(), Vec::new());
            outbox.push(b"adg");
            outbox.splice(vec![(1, Bytes::from("bc")), (2, Bytes::from("ef"))]);
            outbox.push(b"h");
            while outbox.unsent() > 0 {
                let next: Vec<u8> = outbox.slices().flatten().copied().take(step).collect();
                outbox.advance(next.len());
                written.extend(next);
            }
            assert_eq!(written, b"abcdefgh", "in steps of {step}");
        }
    }
}
