//! The change stream: logical replication on a temporary slot, which vanishes with its connection
//! and so cannot hold WAL for a dead proxy.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::{BufMut, BytesMut};
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use super::pgoutput::Message;
use crate::cache::Freshness;
use crate::catalog::{Encoding, Lsn, STARTED_SQL, Server};
use crate::config::{Config, quote, quote_literal};
use crate::wire::frame::{self, Fields};
use crate::wire::{Connection, ServerError, tag};

// The first byte inside a `CopyData` of the replication protocol.
const WAL_DATA: u8 = b'w';
const KEEPALIVE: u8 = b'k';
const STATUS_UPDATE: u8 = b'r';

/// A larger transaction is handed to the writer in pieces.
const PIECE_BYTES: usize = 1 << 20;

/// How often we report our position and ask for a keepalive in return.
const STATUS_INTERVAL: Duration = Duration::from_secs(1);

/// The stream counts as broken if nothing arrives for this long, although we ask for keepalives.
const SILENCE: Duration = Duration::from_secs(10);

/// Makes the backend end a stream that it has not heard from for this long, whatever its own
/// setting is, so that a proxy that is cut off holds no WAL.
///
/// After half this time the backend sends a keepalive, even while it is busy decoding a large
/// transaction on other tables. Half of it must therefore be less than [`SILENCE`].
const SENDER_TIMEOUT: &str = "SET wal_sender_timeout = '15s'";

/// What the stream hands to the writer: a transaction, a part of a large one, or only a new
/// position.
#[derive(Default)]
pub struct Piece {
    pub xid: u32,
    pub messages: Vec<Message>,
    /// The position after it. `None` if more of the transaction follows.
    pub end: Option<Lsn>,
}

/// A replication connection and its slot.
pub struct Stream {
    connection: Connection,
    slot: String,
    encoding: Encoding,
    pub start: Lsn,
}

impl Stream {
    /// Opens a replication connection, which costs the backend nothing until it has a slot.
    pub async fn connect(config: &Config) -> anyhow::Result<Connection> {
        let parameters = [("replication", "database"), ("application_name", &config.name)];
        let role = quote(&config.backend.user);
        Connection::open(&config.backend, &parameters).await.with_context(|| {
            format!("cannot open the change stream (if the role may not, run: ALTER ROLE {role} REPLICATION;)")
        })
    }

    /// Creates the slot, which waits for the backend's open write transactions to end.
    pub async fn create(config: &Config, server: &Server) -> anyhow::Result<Self> {
        let mut connection = Self::connect(config).await?;
        connection.fix_settings().await?;
        connection.query(SENDER_TIMEOUT).await?;
        let started = connection.query(&format!("SELECT {STARTED_SQL}")).await?;
        server.confirm_start(started.concat().concat().parse()?)?;
        let encoding = Encoding::of(&server.locale.encoding);
        connection.query(&format!("SET client_encoding = '{}'", encoding.on_the_wire())).await?;
        // The name is random, because the slot of our previous stream exists until the backend
        // notices that its connection is gone.
        let slot = format!("{}_{:08x}", config.name, fastrand::u32(..));
        let create =
            format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT");
        let rows = connection.query(&create).await.context("cannot create a replication slot")?;
        let start = rows
            .first()
            .and_then(|row| row.get(1))
            .context("the new slot has no position")?
            .parse()?;
        Ok(Self { connection, slot, encoding, start })
    }

    /// Sends the stream's pieces to the writer until the stream fails. A notification on `applied`
    /// makes it report our position at once, because the backend's commits may be waiting for it.
    pub async fn follow(
        mut self,
        publication: &str,
        freshness: &Freshness,
        pieces: mpsc::Sender<Piece>,
        applied: &Notify,
    ) -> anyhow::Result<()> {
        let names = quote_literal(&quote(publication));
        let start = format!(
            "START_REPLICATION SLOT {} LOGICAL {} (proto_version '1', publication_names {names})",
            self.slot, self.start
        );
        self.connection.query(&start).await?;
        let mut status = tokio::time::interval(STATUS_INTERVAL);
        let mut heard = Instant::now();
        let (mut open, mut bytes): (Option<Piece>, usize) = (None, 0);
        loop {
            let drained = frame::split(&self.connection.input).next().is_none();
            let frame = tokio::select! {
                biased;
                () = applied.notified(), if drained => {
                    report(&mut self.connection, freshness.applied(), false).await?;
                    continue;
                }
                _ = status.tick(), if drained => {
                    anyhow::ensure!(heard.elapsed() < SILENCE, "the change stream has gone silent");
                    report(&mut self.connection, freshness.applied(), true).await?;
                    continue;
                }
                frame = self.connection.frame() => frame.context("the change stream broke")?,
            };
            let ready = match (Replication::read(&frame)?, &mut open) {
                (Replication::Keepalive { position, urgent }, open) => {
                    if urgent {
                        applied.notify_one();
                    }
                    open.is_none().then(|| Piece { end: Some(position), ..Piece::default() })
                }
                (Replication::Data { data, .. }, open) => {
                    match (Message::read(data, &self.encoding)?, open) {
                        (Message::Begin { xid }, open) => {
                            (*open, bytes) = (Some(Piece { xid, ..Piece::default() }), 0);
                            None
                        }
                        (Message::Commit { end }, open) => {
                            open.take().map(|piece| Piece { end: Some(end), ..piece })
                        }
                        (message, Some(piece)) => {
                            piece.messages.push(message);
                            bytes += data.len() + size_of::<Message>();
                            (bytes > PIECE_BYTES).then(|| {
                                bytes = 0;
                                Piece {
                                    xid: piece.xid,
                                    messages: std::mem::take(&mut piece.messages),
                                    end: None,
                                }
                            })
                        }
                        (_, None) => bail!("the change stream sent a change outside a transaction"),
                    }
                }
                (Replication::Other, _) => None,
            };
            if let Some(piece) = ready {
                piece.end.into_iter().for_each(|end| freshness.set_received(end));
                let large = piece.end.is_none();
                let mut handed_over = pin!(async {
                    pieces.send(piece).await?;
                    // The queue's limit counts pieces, not bytes. After a large piece, wait until
                    // the queue is nearly empty, so that such pieces cannot pile up in memory.
                    if large {
                        drop(pieces.reserve_many(pieces.max_capacity() - 1).await?);
                    }
                    anyhow::Ok(())
                });
                // Keep reporting while the writer is busy, or the backend would time the stream
                // out.
                loop {
                    tokio::select! {
                        biased;
                        result = &mut handed_over => break result?,
                        _ = status.tick() => report(&mut self.connection, freshness.applied(), false).await?,
                    }
                }
            }
            heard = Instant::now();
        }
    }
}

/// A message of the streaming replication protocol.
pub enum Replication<'a> {
    Data {
        end: Lsn,
        data: &'a [u8],
    },
    /// Everything before `position` has been sent.
    Keepalive {
        position: Lsn,
        urgent: bool,
    },
    Other,
}

impl<'a> Replication<'a> {
    pub fn read(frame: &'a [u8]) -> anyhow::Result<Self> {
        let mut fields = Fields::of(frame);
        Ok(match (frame.first().copied().unwrap_or_default(), fields.u8()) {
            (tag::COPY_DATA, Ok(WAL_DATA)) => {
                let (_start, end, _time) = (fields.u64()?, Lsn(fields.u64()?), fields.u64()?);
                Self::Data { end, data: fields.0 }
            }
            (tag::COPY_DATA, Ok(KEEPALIVE)) => {
                let (position, _time) = (Lsn(fields.u64()?), fields.u64()?);
                Self::Keepalive { position, urgent: fields.u8()? != 0 }
            }
            (tag::ERROR, _) => {
                return Err(ServerError::read(frame)).context("the change stream failed");
            }
            (tag::COPY_DONE | tag::COMMAND_COMPLETE, _) => {
                bail!("the backend ended the change stream")
            }
            _ => Self::Other,
        })
    }
}

/// Reports `position` as written, flushed and applied.
pub async fn report(
    connection: &mut Connection,
    position: Lsn,
    wants_reply: bool,
) -> std::io::Result<()> {
    let mut out = BytesMut::new();
    frame::put(&mut out, tag::COPY_DATA, |out| {
        out.put_u8(STATUS_UPDATE);
        for field in [position.0, position.0, position.0, 0] {
            out.put_u64(field);
        }
        out.put_u8(wants_reply.into());
    });
    connection.socket.send(&out).await
}
