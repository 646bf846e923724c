//! What the application has read, according to `pg_stat_statements`.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::advisor::Demand;
use crate::cache::Specimen;
use crate::config::quote;
use crate::learner::{Obscurity, Surveyor};
use crate::sql::Asker;

/// The demands of the most frequent reads, or the reason why there are none.
pub async fn demands(surveyor: &mut Surveyor) -> anyhow::Result<Result<Vec<Demand>, &'static str>> {
    let client = &surveyor.reader.client;
    let sql = "SELECT nspname::text FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace \
        WHERE extname = 'pg_stat_statements'";
    let Some(home) = client.query_opt(sql, &[]).await? else {
        return Ok(Err("this database has no pg_stat_statements"));
    };
    // A statement that was run once may have been typed by hand. Our own are no demand either.
    let sql = format!(
        "SELECT query, calls::float8, total_exec_time, pg_get_userbyid(userid)::text FROM {}.pg_stat_statements \
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) \
           AND calls > 1 AND query ~* '\\mselect\\M' AND query !~ '/\\* accache \\*/' \
         ORDER BY calls DESC LIMIT 2000",
        quote(home.try_get(0)?)
    );
    let Ok(rows) = client.query(&sql, &[]).await else {
        return Ok(Err("pg_stat_statements cannot be read"));
    };
    let specimen = |row: &tokio_postgres::Row| Specimen {
        sql: row.get::<_, &str>(0).into(),
        asker: Asker { role: row.get(3), ..Asker::default() },
    };
    let mut specimens: Vec<_> = rows.iter().map(specimen).collect();
    // The history does not have the search path. Where it matters, our own role's stands in for it.
    for (at, found) in surveyor.footprints(&specimens).await?.into_iter().enumerate() {
        if let Err(Obscurity::AskerUnknown(_)) = found {
            let own = surveyor.catalog.search_path.iter().cloned();
            specimens[at].asker.schemas = ["pg_catalog".into()].into_iter().chain(own).collect();
        }
    }
    let mut sums = BTreeMap::<_, (f64, f64)>::new();
    for (found, row) in surveyor.footprints(&specimens).await?.into_iter().zip(&rows) {
        /// What a call costs beside its execution, in milliseconds.
        const OVERHEAD: f64 = 0.2;
        let Ok(footprint) = found else { continue };
        let (sum, calls) = (sums.entry(footprint).or_default(), row.try_get::<_, f64>(1)?);
        *sum = (sum.0 + calls, sum.1 + calls * OVERHEAD + row.try_get::<_, f64>(2)?);
    }
    let demand =
        |(footprint, (calls, gain))| Demand { footprint: Arc::new(footprint), calls, gain };
    Ok(Ok(sums.into_iter().map(demand).collect()))
}
