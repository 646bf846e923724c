//! The login of a client that is to share connections.
//!
//! The backend still decides who gets in. We only repeat its verdict on the very same start-up packet and
//! password, for `max_staleness` at most. To compare the password we must see it, so the client is asked
//! for it in clear, and only inside TLS or on this host.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pgwire::messages::startup::Authentication;

use crate::cache::Moment;
use crate::pool::{Accepted, Failure, Identity, Method};
use crate::proxy::Proxy;
use crate::wire::{Evidence, Greeting, frame};

/// For how long after its start the proxy has logins wait for its first catalog, which a pool needs.
const FIRST_CATALOG_WAIT: Duration = Duration::from_secs(5);

pub enum Verdict {
    /// `identity.secret` is there if the backend asks for a password.
    Admitted(Identity, Arc<Greeting>),
    /// The backend's messages, which end with its error.
    Refused(Bytes),
    Timeout,
    /// The client must be asked for its password, and then be judged again.
    WantsPassword,
    /// It needs a connection of its own.
    Unpooled,
}

/// Whether the backend's sessions can stand in for each other.
pub async fn can_pool(proxy: &Proxy) -> bool {
    let catalog = &proxy.cache.last_catalog;
    while catalog.load().is_none() && Moment::default().elapsed() < FIRST_CATALOG_WAIT {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let catalog = catalog.load();
    catalog.as_ref().is_some_and(|it| it.server.defaults.is_some() && it.server.settings_visible)
}

pub async fn judge(
    proxy: &Proxy,
    role: &str,
    packet: &Bytes,
    password: Option<&[u8]>,
) -> io::Result<Verdict> {
    let (pool, logins) = (&proxy.pool, &proxy.pool.logins);
    let deadline = pool.deadline();
    let entry = logins.entry(packet, password)?;
    let Ok(mut entry) = tokio::time::timeout_at(deadline.into(), entry.lock()).await else {
        pool.timeouts.add(1);
        return Ok(Verdict::Timeout);
    };
    // Knowing the method spares a connection that would be opened only to hear the backend's question.
    match logins.method(role).filter(|(at, _)| password.is_none() && is_recent(proxy, *at)) {
        Some((_, Method::Password)) => return Ok(Verdict::WantsPassword),
        Some((_, Method::Other)) => return Ok(Verdict::Unpooled),
        Some((_, Method::Nothing)) | None => {}
    }
    let mut identity =
        Identity { role: role.into(), role_oid: None, packet: packet.clone(), secret: None };
    let generation = proxy.cache.generation().ok().map(|it| it.id);
    let holds = |it: &Accepted| Some(it.generation) == generation && is_recent(proxy, it.at);
    let accepted = if let Some(accepted) = entry.take().filter(holds) {
        entry.insert(accepted)
    } else {
        let evidence = password.map_or(Evidence::Nothing, Evidence::Password);
        let result = pool.log_in(&identity, evidence, deadline).await;
        let note = |method| logins.note_method(role, Moment::now(), method);
        let opened = match result {
            Ok(opened) => opened,
            Err(Failure::Refused(error)) => return Ok(Verdict::Refused(error)),
            Err(Failure::RefusedLate(error)) => {
                let mut messages = BytesMut::new();
                frame::encode(&mut messages, &Authentication::Ok);
                messages.extend_from_slice(&error);
                return Ok(Verdict::Refused(messages.freeze()));
            }
            Err(Failure::Timeout | Failure::Full(_)) => return Ok(Verdict::Timeout),
            Err(Failure::WantsPassword) => {
                note(Method::Password);
                return Ok(Verdict::WantsPassword);
            }
            Err(Failure::WantsOther) => {
                note(Method::Other);
                return Ok(Verdict::Unpooled);
            }
        };
        note(if opened.secret.is_some() { Method::Password } else { Method::Nothing });
        let generation = generation.unwrap_or_default();
        entry.insert(logins.accept(opened, generation, password.unwrap_or_default())?)
    };
    identity.role_oid = accepted.role_oid;
    identity.secret = logins.unseal(accepted, password.unwrap_or_default())?;
    Ok(Verdict::Admitted(identity, Arc::clone(&accepted.greeting)))
}

/// Whether what the backend said at this moment still counts. An `ALTER ROLE` through the proxy raises a
/// barrier, and so takes effect at once.
fn is_recent(proxy: &Proxy, at: Moment) -> bool {
    at.elapsed() < proxy.config().max_staleness
        && at > proxy.cache.freshness.last_barrier().max(proxy.pool.logins.forgotten())
}
