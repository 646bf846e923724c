//! `/metrics`. The hot path keeps its own counters, which are read out here at each scrape.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::sizes::table_sizes;
use crate::admin::Status;
use crate::cache::Cache;
use crate::pool::RoleReport;
use crate::proxy::Proxy;

static INCLUDED: OnceLock<Registry> = OnceLock::new();

/// Adds the web tier's metrics to `/metrics`. Only the first call has any effect.
pub fn include(registry: Registry) {
    let _ = INCLUDED.set(registry);
}

/// All metrics, in the OpenMetrics text format.
pub async fn text(proxy: &Proxy) -> Result<String, fmt::Error> {
    let mut tables = Vec::new();
    if let Ok(generation) = proxy.cache.generation() {
        let names = generation.graph.tables.iter().map(|it| it.relation.label().to_string());
        let sizes = table_sizes(&generation).await.into_iter();
        tables.extend(names.zip(sizes.map(|(rows, bytes)| [rows as u64, bytes])));
    }
    let (cache, status) = (Arc::clone(&proxy.cache), Status::read(&proxy.cache).await);
    let (pools, pool_timeouts) = (proxy.pool.report(&proxy.roster), proxy.pool.timeouts.get());
    let max_size = proxy.config().store.max_size;
    let scrape = Scrape { cache, status, tables, max_size, pools, pool_timeouts };
    let mut own = Registry::with_prefix("accache");
    own.register_collector(Box::new(scrape));
    let mut text = String::new();
    for registry in [&own].into_iter().chain(INCLUDED.get()) {
        encode_registry(&mut text, registry)?;
    }
    encode_eof(&mut text)?;
    Ok(text)
}

struct Scrape {
    cache: Arc<Cache>,
    status: Status,
    /// Each cache table's name, with its rows and bytes.
    tables: Vec<(String, [u64; 2])>,
    max_size: u64,
    pools: BTreeMap<String, RoleReport>,
    pool_timeouts: u64,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scrape").finish_non_exhaustive()
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.counters(&mut encoder)?;
        self.gauges(&mut encoder)?;
        self.pools(&mut encoder)?;
        self.latencies(&mut encoder)
    }
}

impl Scrape {
    fn counters(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let counters = &self.cache.counters;
        let help = "Queries answered from the cache.";
        let mut hits = encoder.encode_descriptor("hits", help, None, MetricType::Counter)?;
        for (route, counter) in [
            ("memo", &counters.memo_hits),
            ("store", &counters.store_hits),
            ("kept", &counters.kept_hits),
        ] {
            hits.encode_family(&[("route", route)])?
                .encode_counter::<NoLabelSet, _, u64>(&counter.get(), None)?;
        }
        for (name, help, counter) in [
            (
                "session_hits",
                "SETs, pings and look-ups answered without the backend.",
                &counters.session_hits,
            ),
            ("misses", "Queries of a cacheable shape that were relayed.", &counters.misses),
            ("relayed", "Statements that were relayed, misses included.", &counters.relayed),
            ("fills", "Fills, each of a whole table or of up to 500 values.", &counters.fills),
            ("evictions", "Fill values that were evicted.", &counters.evictions),
            ("samples", "Hits that were compared with the backend's answer.", &counters.samples),
            (
                "differences",
                "Samples that differed, with no write to explain it.",
                &counters.differences,
            ),
            ("connections", "Client sessions that were started.", &counters.connections),
        ] {
            encoder
                .encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&counter.get(), None)?;
        }
        Ok(())
    }

    fn gauges(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Status { state, lag, clients, contents, suspended, uncached, distrusted, .. } =
            &self.status;
        let help = "1 for the state that the cache is in.";
        let mut states = encoder.encode_descriptor("state", help, None, MetricType::Gauge)?;
        for name in ["serving", "stale", "paused", "relaying"] {
            states.encode_family(&[("state", name)])?.encode_gauge(&u64::from(name == *state))?;
        }
        if let Some(lag) = lag {
            let help = "The age of the newest backend state that the cache is known to have.";
            encoder
                .encode_descriptor("lag_seconds", help, None, MetricType::Gauge)?
                .encode_gauge(&lag.as_secs_f64())?;
        }
        for (name, help, value) in [
            ("clients", "Open client sessions.", *clients),
            ("values", "Fill values in the store.", contents.values),
            ("pending_values", "Values that wait to be loaded.", contents.pending),
            ("size_bytes", "The size of the cached rows.", contents.size_bytes),
            ("max_size_bytes", "The configured store.max_size.", self.max_size),
            ("memos", "Replies kept in memory.", contents.memos),
            ("memo_bytes", "The size of those replies.", contents.memo_bytes),
            ("suspended_groups", "Groups that do not fit the schema.", suspended.len() as u64),
            (
                "uncached",
                "Tables, columns and the like that cannot be cached.",
                uncached.len() as u64,
            ),
            (
                "distrusted_shapes",
                "Shapes that are relayed since a sample differed.",
                distrusted.len() as u64,
            ),
        ] {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        let each =
            [("table_rows", "Cached rows."), ("table_bytes", "The size of the cached rows.")];
        for (at, (name, help)) in each.into_iter().enumerate() {
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (table, sizes) in &self.tables {
                gauge.encode_family(&[("table", table.as_str())])?.encode_gauge(&sizes[at])?;
            }
        }
        Ok(())
    }

    fn pools(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Waits for a backend connection that ended without one.";
        encoder
            .encode_descriptor("pool_timeouts", help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&self.pool_timeouts, None)?;
        // The encoder writes a label's value as it is.
        let label =
            |role: &str| role.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let each = [
            ("pool_clients", "Clients that share backend connections."),
            ("pool_waiting", "Clients that wait for a backend connection."),
        ];
        for (at, (name, help)) in each.into_iter().enumerate() {
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (role, it) in &self.pools {
                let count = [it.clients, it.waiting][at] as u64;
                gauge.encode_family(&[("role", label(role))])?.encode_gauge(&count)?;
            }
        }
        let help = "Backend connections of the pool.";
        let mut gauge =
            encoder.encode_descriptor("pool_connections", help, None, MetricType::Gauge)?;
        for (role, it) in &self.pools {
            for (state, count) in [("borrowed", it.borrowed), ("idle", it.idle)] {
                let labels = [("role", label(role)), ("state", state.into())];
                gauge.encode_family(&labels)?.encode_gauge(&(count as u64))?;
            }
        }
        Ok(())
    }

    fn latencies(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let (name, all) = ("query_duration_seconds", &self.cache.latencies);
        let help = "From a query's arrival to the end of its reply.";
        let mut histogram = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (route, latency) in [
            ("memo", &all.memo),
            ("store", &all.store),
            ("kept", &all.kept),
            ("backend", &all.backend),
        ] {
            let buckets = latency.buckets();
            let buckets: Vec<_> = buckets
                .map(|(bound, count)| (bound.map_or(f64::INFINITY, |it| it.as_secs_f64()), count))
                .collect();
            let (sum, count) = (latency.total(), buckets.iter().map(|(_, count)| count).sum());
            histogram.encode_family(&[("route", route)])?.encode_histogram::<NoLabelSet>(
                sum.as_secs_f64(),
                count,
                &buckets,
                None,
            )?;
        }
        Ok(())
    }
}
