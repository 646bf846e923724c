//! Whether a session can be served from the cache, whatever it asks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Router;
use crate::cache::{Context, Generation, GenerationId, Prepared};
use crate::config::Consistency;
use crate::sql::{Reason, Targets};

/// What a session knows of itself.
pub enum Standing<'a> {
    /// Its transaction may have written anything, has locked or failed, or is above READ COMMITTED.
    Barred,
    /// Its settings, or the isolation level of its transaction, must be read from the backend first.
    Unknown,
    Known {
        terms: &'a Terms,
        /// When the server that it is connected to was started. This identifies the server.
        server: Option<i64>,
        /// What its transaction has written.
        written: Option<&'a Targets>,
    },
}

/// What a session's settings mean for the cache.
pub struct Terms {
    /// It is `None` if the settings cannot be read in the client's encoding.
    pub context: Option<Arc<Context>>,
    pub level: Consistency,
    /// Whether the backend sends its log messages to the client, which a hit would lack.
    pub is_verbose: bool,
    /// A changed setting that may change a result, and that the store does not get.
    pub unlisted: Option<String>,
}

pub enum Outlook {
    /// Its queries can hit.
    Open(View),
    /// All that it sends is relayed for now.
    Closed(Reason),
    /// It must ask the backend for its settings, and then look again.
    Unknown,
}

/// What a session's queries are judged under.
pub struct View {
    pub generation: Arc<Generation>,
    pub context: Arc<Context>,
    pub level: Consistency,
    /// What the session's transaction has written. The cache has none of that.
    pub written: Option<Targets>,
}

/// Tells views apart. A statement has one meaning under all views with the same id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ViewId(GenerationId, u64);

impl ViewId {
    pub fn of(generation: &Generation, context: &Context) -> Self {
        Self(generation.id, context.id)
    }
}

impl View {
    pub fn id(&self) -> ViewId {
        ViewId::of(&self.generation, &self.context)
    }

    /// Fails if the transaction's own writes may have changed a table that the shape reads.
    pub(super) fn check_written(&self, prepared: &Prepared) -> Result<(), Reason> {
        let Some(written) = &self.written else { return Ok(()) };
        let Generation { catalog, graph, .. } = &*self.generation;
        // The catalog does not describe a temporary table or view, which may hide a plain table.
        let temporary = &self.context.asker.temporary;
        let reach =
            written.reach(catalog).filter(|it| !temporary.iter().any(|name| it.contains_key(name)));
        let reach = reach.ok_or(Reason::Transaction)?;
        let occurrences = prepared.in_store.iter().flat_map(|it| &it.plan.occurrences);
        let in_store = occurrences.map(|occurrence| Some(&graph[occurrence.table].relation));
        let kept =
            prepared.keepable.iter().flat_map(|it| &it.tables).map(|&oid| graph.relation(oid));
        for table in in_store.chain(kept) {
            let table = table.ok_or(Reason::Transaction)?;
            if reach.contains_key(&table.name) {
                return Err(Reason::Written(table.label().to_string()));
            }
        }
        Ok(())
    }
}

impl Router {
    /// Whether the session that has this `standing` under the running generation can be served.
    pub fn outlook<'a>(&mut self, standing: impl FnOnce(&Generation) -> Standing<'a>) -> Outlook {
        self.current();
        let cache = &self.proxy.cache;
        let generation = match &self.generation {
            Err(why) => return Outlook::Closed(Reason::Down(why.clone())),
            Ok(_) if cache.paused.load(Relaxed) => return Outlook::Closed(Reason::Paused),
            Ok(generation) => generation,
        };
        let (terms, written) = match standing(generation) {
            Standing::Barred => return Outlook::Closed(Reason::Transaction),
            _ if !generation.catalog.server.settings_visible => {
                let lacking = "EXECUTE on the functions that show its settings";
                return Outlook::Closed(Reason::Privilege(lacking.into()));
            }
            Standing::Unknown => return Outlook::Unknown,
            Standing::Known { server, .. } if server != Some(generation.catalog.server.started) => {
                cache.suspects_switchover.notify_one();
                return Outlook::Closed(Reason::OtherServer);
            }
            Standing::Known { terms, written, .. } => (terms, written),
        };
        Outlook::Closed(match terms {
            Terms { level: Consistency::Off, .. } => Reason::Off,
            Terms { unlisted: Some(name), .. } => Reason::Setting(name.clone()),
            Terms { is_verbose: true, .. } => Reason::Unsafe("the backend's log messages".into()),
            Terms { context: None, .. } => Reason::Encoding,
            Terms { context: Some(context), level, .. } => {
                let (generation, context) = (Arc::clone(generation), Arc::clone(context));
                // A write may have waited for another transaction, and what follows it may count on
                // seeing that one's commit. So at every level a hit must be as new as the write was.
                let level = written.map_or(*level, |_| Consistency::Session.max(*level));
                return Outlook::Open(View {
                    generation,
                    context,
                    level,
                    written: written.cloned(),
                });
            }
        })
    }
}
