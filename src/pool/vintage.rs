//! What a login leads to at one time. A connection from before a change of this is not lent any more.
//!
//! The catalog shows such a change too, but only a heartbeat later. And after a switchover that leaves the
//! old server running, it shows none at all.

use std::io;

use bytes::BytesMut;

use crate::catalog::{DEFAULTS_SQL, STARTED_SQL};
use crate::wire::frame::Fields;
use crate::wire::{Socket, request, tag};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Vintage {
    /// The [`crate::catalog::Server::started`] and [`crate::catalog::Server::defaults`].
    pub started: i64,
    pub defaults: i64,
    /// The OID of the role, whose name another may take over.
    pub role: u32,
}

impl Vintage {
    /// Asks a connection that has just been opened. It is `None` if the query fails.
    pub(super) async fn ask(socket: &mut Socket, input: &mut BytesMut) -> io::Result<Option<Self>> {
        let role = "pg_catalog.to_regrole(pg_catalog.quote_ident(session_user))::pg_catalog.oid";
        let (mut query, mut vintage) = (BytesMut::new(), None);
        request::query(&mut query, &format!("SELECT {STARTED_SQL}, ({DEFAULTS_SQL}), {role}"));
        socket.send(&query).await?;
        loop {
            let frame = socket.frame(input, usize::MAX).await?;
            match frame[0] {
                tag::DATA_ROW => vintage = Self::read(&frame),
                tag::READY_FOR_QUERY => return Ok(vintage),
                _ => {}
            }
        }
    }

    fn read(row: &[u8]) -> Option<Self> {
        let values = Fields::of(row).list(Fields::value).ok()?;
        let number = |at: usize| str::from_utf8((*values.get(at)?)?).ok()?.parse::<i64>().ok();
        Some(Self { started: number(0)?, defaults: number(1)?, role: number(2)?.try_into().ok()? })
    }
}
