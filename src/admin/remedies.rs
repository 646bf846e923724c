//! Asking the advisor what would make a relayed statement a hit.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::cache::{Query, Specimen};
use crate::proxy::{Consultation, Proxy};
use crate::sql::Reason;

/// How long the advisor gets for one statement, and for a list. It may have to read the backend's
/// catalog. The dashboard asks for its list every second, and must go on while the backend is stuck.
const PATIENCE: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(3)];
/// How many shapes of a list are put to the advisor at a time.
const MAX_ASKED: usize = 100;

async fn consult(
    proxy: &Proxy,
    specimens: Vec<Specimen>,
    patience: Duration,
) -> Option<Vec<Option<String>>> {
    let (reply, remedies) = oneshot::channel();
    proxy.consultations.try_send(Consultation { specimens, reply }).ok()?;
    tokio::time::timeout(patience, remedies).await.ok()?.ok()
}

/// The remedy for one statement that was relayed for this reason.
pub async fn remedy(proxy: &Proxy, reason: &Reason, specimen: Option<Specimen>) -> Option<String> {
    match specimen {
        Some(specimen) if reason.depends_on_groups() => {
            consult(proxy, vec![specimen], PATIENCE[0]).await?.pop()?
        }
        _ => reason.remedy(),
    }
}

/// The remedy for each shape. Each is worked out once under a generation, and the earlier ones first.
pub async fn remedies(proxy: &Proxy, queries: &[Arc<Query>]) -> Vec<Option<String>> {
    let Ok(generation) = proxy.cache.generation().map(|it| it.id) else {
        return vec![None; queries.len()];
    };
    let is_for_advisor = |query: &Query| query.reason().is_some_and(|it| it.depends_on_groups());
    let open = queries.iter().filter(|it| is_for_advisor(it) && it.remedy(generation).is_none());
    let (asked, specimens): (Vec<_>, Vec<_>) =
        open.filter_map(|query| Some((query, query.specimens().pop()?))).take(MAX_ASKED).unzip();
    if !asked.is_empty() {
        for (query, remedy) in
            asked.iter().zip(consult(proxy, specimens, PATIENCE[1]).await.unwrap_or_default())
        {
            query.set_remedy(generation, remedy.unwrap_or_default());
        }
    }
    let each = |query: &Arc<Query>| {
        let advised = query.remedy(generation).filter(|it| is_for_advisor(query) && !it.is_empty());
        advised.or_else(|| query.reason()?.remedy())
    };
    queries.iter().map(each).collect()
}
