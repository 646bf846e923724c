//! From the counts that sessions keep for each shape to the calls of each footprint.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::surveyor::{Obscurity, Surveyor};
use crate::cache::{Queries, Query};
use crate::sql::Footprint;

/// The most statements that are analysed at a time. The calls of the others wait for their turn.
const MAX_ANALYSED: usize = 200;

/// The executions of one footprint since the last look.
pub struct Calls {
    pub footprint: Arc<Footprint>,
    pub count: u64,
    pub hits: u64,
    /// The number of footprints that share these counts. One shape has several if sessions with
    /// different `search_path`s run it.
    pub shared_by: u32,
    /// The backend's mean time.
    pub time: Duration,
}

struct Shape {
    /// A plan counts its hits here even after [`Queries`] has forgotten the shape.
    query: Weak<Query>,
    /// The calls and the hits that have been reported.
    reported: (u64, u64),
    /// The surveyor's epoch and the query's [`Query::variety`] under which `footprints` were found.
    analysed: Option<(u64, u64)>,
    footprints: Vec<Arc<Footprint>>,
}

#[derive(Default)]
pub struct Observer {
    /// By the address of the [`Query`].
    shapes: HashMap<usize, Shape>,
    /// The shapes that have been run since they were last reported, the most run first.
    active: Vec<Arc<Query>>,
    /// The names that must be in the running catalog for sessions to say what they mean by them.
    pub ambiguous: BTreeSet<String>,
}

fn address(query: &Arc<Query>) -> usize {
    Arc::as_ptr(query).addr()
}

impl Observer {
    /// Finds the shapes that have been run. Returns whether there are any.
    pub fn look(&mut self, queries: &Queries) -> bool {
        for query in queries.list() {
            self.shapes.entry(address(&query)).or_insert_with(|| Shape {
                query: Arc::downgrade(&query),
                reported: (0, 0),
                analysed: None,
                footprints: Vec::new(),
            });
        }
        let mut active = Vec::new();
        self.shapes.retain(|_, shape| {
            let Some(query) = shape.query.upgrade() else { return false };
            let calls = query.calls() - shape.reported.0;
            active.extend((calls > 0).then_some((calls, query)));
            true
        });
        active.sort_by_key(|(calls, _)| std::cmp::Reverse(*calls));
        self.active = active.into_iter().map(|(_, query)| query).collect();
        !self.active.is_empty()
    }

    /// Has every shape analysed again.
    pub fn forget_footprints(&mut self) {
        self.shapes.values_mut().for_each(|shape| shape.analysed = None);
    }

    /// The calls of the shapes that [`Self::look`] has found.
    pub async fn report(&mut self, surveyor: &mut Surveyor) -> anyhow::Result<Vec<Calls>> {
        let (active, epoch) = (std::mem::take(&mut self.active), surveyor.epoch);
        let (mut specimens, mut owners) = (Vec::new(), Vec::new());
        for query in &active {
            let version = Some((epoch, query.variety()));
            if specimens.len() < MAX_ANALYSED && self.shapes[&address(query)].analysed != version {
                let own = query.specimens();
                owners.push((address(query), version, own.len()));
                specimens.extend(own);
            }
        }
        let mut results = surveyor.footprints(&specimens).await?.into_iter();
        for (address, version, count) in owners {
            let mut footprints = BTreeSet::new();
            for result in results.by_ref().take(count) {
                match result {
                    Ok(footprint) => _ = footprints.insert(Arc::new(footprint)),
                    Err(Obscurity::AskerUnknown(names)) => self.ambiguous.extend(names),
                    Err(Obscurity::Hopeless) => {}
                }
            }
            self.shapes.entry(address).and_modify(|shape| {
                (shape.analysed, shape.footprints) = (version, footprints.into_iter().collect());
            });
        }
        let mut all = Vec::new();
        for query in active {
            let shape = self.shapes.get_mut(&address(&query));
            let Some(shape) = shape.filter(|it| it.analysed.is_some_and(|(at, _)| at == epoch))
            else {
                continue;
            };
            let hits = query.hits.count();
            let now = (hits + query.misses.count(), hits);
            let before = std::mem::replace(&mut shape.reported, now);
            all.extend(shape.footprints.iter().map(|footprint| Calls {
                footprint: Arc::clone(footprint),
                count: now.0 - before.0,
                hits: now.1 - before.1,
                shared_by: u32::try_from(shape.footprints.len()).unwrap_or(u32::MAX),
                time: query.misses.mean().unwrap_or_default(),
            }));
        }
        Ok(all)
    }
}
