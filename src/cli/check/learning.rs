//! Which tables a proxy could learn, and what keeps the others out. The report goes by cause, and names
//! only a few tables of each, so that it stays short however many there are.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::Row;

use super::findings::Findings;
use crate::catalog::CatalogReader;
use crate::config::{Learn, TableName, quote};
use crate::learner::Directory;
use crate::upkeep::Proposal;

/// How many tables, and how many statements, are shown for one cause.
const SHOWN: usize = 10;

/// Users' tables, without the partitions. `$1` is the publication's name.
const TABLES: &str = "
    WITH RECURSIVE unlogged(oid) AS (
      SELECT oid FROM pg_class WHERE relpersistence = 'u' OR relkind = 'f'
      UNION
      SELECT inhparent FROM pg_inherits JOIN unlogged ON inhrelid = unlogged.oid
    )
    SELECT c.oid, nspname::text AS schema, relname::text AS name, pg_get_userbyid(relowner)::text AS owner,
      has_schema_privilege(n.oid, 'USAGE') AS usable, has_table_privilege(c.oid, 'SELECT') AS selectable,
      row_security_active(c.oid) AS filtered,
      pg_has_role(relowner, 'USAGE') OR c.oid IN (
        SELECT relid FROM pg_publication, pg_get_publication_tables(pubname::text)
        WHERE pubname = $1::text::name) AS publishable,
      c.oid IN (TABLE unlogged) AS unlogged, relkind = 'p' AS partitioned,
      relkind = 'r' AND c.oid IN (SELECT inhparent FROM pg_inherits) AS inherited
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p') AND relpersistence <> 't' AND NOT relispartition
    ORDER BY nspname, relname";

/// Something to say about a table.
struct Remark {
    /// It follows "3 tables ", and is the same for all tables of one cause.
    cause: String,
    remedies: Vec<String>,
    /// What to know about the remedies.
    note: Option<String>,
    keeps_out: bool,
}

impl Remark {
    fn obstacle(why: &str, remedies: Vec<String>) -> Self {
        Self { cause: format!("cannot be learned: {why}"), remedies, note: None, keeps_out: true }
    }
}

/// Prints how many tables `role` could learn, and warns of those that it cannot.
pub(super) async fn check_learning(
    reader: &CatalogReader,
    name: &str,
    role: &str,
    learn: &Learn,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let (client, directory) = (&reader.client, Directory::read(reader).await?);
    let mut tables = client.query(TABLES, &[&name]).await?;
    let total = tables.len();
    let is_allowed = |entry| directory.prohibition(entry, learn).is_none();
    tables.retain(|table| directory.get(table.get("oid")).is_some_and(is_allowed));
    let oids: Vec<u32> = tables.iter().map(|table| table.get("oid")).collect();
    let mut proposals = Proposal::of(client, &oids).await?;
    let (mut by_cause, mut learnable) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for (table, oid) in tables.iter().zip(oids) {
        let mut remarks = obstacles(table, &quote(role));
        remarks.extend(proposals.remove(&oid).map(|it| keyless(it, learn)));
        learnable += usize::from(remarks.iter().all(|remark| !remark.keeps_out));
        let schema = Some(table.get("schema")).filter(|schema| schema != "public");
        let label = TableName { schema, name: table.get("name") }.to_string();
        for remark in remarks {
            by_cause.entry(remark.cause.clone()).or_default().push((label.clone(), remark));
        }
    }
    println!("learn    {}", learn.scope());
    let left_out = total - tables.len();
    let left_out = (left_out > 0).then(|| format!("; the patterns leave out {left_out}"));
    println!(
        "         {learnable} of {total} tables can be learned{}",
        left_out.unwrap_or_default()
    );
    for (cause, remarks) in &by_cause {
        let (message, help) = summary(cause, remarks);
        findings.warning(&message, &help);
    }
    if learnable == 0 && !tables.is_empty() {
        findings.error("no table can be learned", "see the warnings");
    }
    Ok(())
}

fn obstacles(table: &Row, role: &str) -> Vec<Remark> {
    let is = |fact| table.get::<_, bool>(fact);
    let (schema, owner) = (quote(table.get("schema")), quote(table.get("owner")));
    let name = format!("{schema}.{}", quote(table.get("name")));
    let grants = [
        (!is("usable")).then(|| format!("GRANT USAGE ON SCHEMA {schema} TO {role};")),
        (!is("selectable")).then(|| format!("GRANT SELECT ON {name} TO {role};")),
        is("filtered").then(|| format!("ALTER ROLE {role} BYPASSRLS;")),
    ];
    let grants: Vec<_> = grants.into_iter().flatten().collect();
    let mut all = Vec::new();
    if !grants.is_empty() {
        all.push(Remark::obstacle(&format!("role {role} cannot read all rows"), grants));
    }
    if !is("publishable") {
        let why = format!("only an owner may publish a table, and role {role} is not");
        all.push(Remark::obstacle(&why, vec![format!("GRANT {owner} TO {role};")]));
    }
    if is("unlogged") && is("partitioned") {
        let why = "the changes of an unlogged or foreign partition are not streamed";
        all.push(Remark::obstacle(why, vec!["make every partition a logged table".into()]));
    } else if is("inherited") {
        let why = "other tables inherit from such a table";
        all.push(Remark::obstacle(why, vec!["read the children, or use partitioning".into()]));
    } else if is("unlogged") {
        let why = "the changes of an unlogged table are not streamed";
        all.push(Remark::obstacle(why, vec![format!("ALTER TABLE {name} SET LOGGED;")]));
    }
    all
}

fn keyless(verdict: Result<Proposal, &str>, learn: &Learn) -> Remark {
    let proposal = match verdict {
        Ok(proposal) => proposal,
        Err(why) => {
            let why = format!("such a table has no primary key, and {why}");
            return Remark::obstacle(&why, vec!["give it a primary key".into()]);
        }
    };
    let form = if proposal.allows_caching() { "cached" } else { "watched" };
    let (remedies, cost) = (vec![proposal.sql()], proposal.cost());
    if learn.set_replica_identity && proposal.is_permitted {
        let cause =
            format!("will be given a replica identity when first read, and can then be {form}");
        let note = Some(format!("serve runs this, and uninstall undoes it; {cost}"));
        Remark { cause, remedies, note, keeps_out: false }
    } else {
        let cause =
            format!("cannot be learned without a replica identity, and could be {form} with one");
        let note = Some(format!("{cost}; --set-replica-identity lets serve run this"));
        Remark { cause, remedies, note, keeps_out: true }
    }
}

/// The message and the help for all tables of one cause.
fn summary(cause: &str, remarks: &[(String, Remark)]) -> (String, String) {
    let shorten = |mut all: Vec<String>| {
        let more = all.len().saturating_sub(SHOWN);
        all.truncate(SHOWN);
        all.extend((more > 0).then(|| format!("and {more} more")));
        all
    };
    let names = shorten(remarks.iter().map(|(name, _)| name.clone()).collect());
    let mut seen = BTreeSet::new();
    let remedies = remarks.iter().flat_map(|(_, it)| &it.remedies).filter(|it| seen.insert(*it));
    let mut help = shorten(remedies.cloned().collect());
    help.extend(remarks.first().and_then(|(_, remark)| remark.note.clone()));
    let tables = if remarks.len() == 1 { "table" } else { "tables" };
    (format!("{} {tables} {cause} ({})", remarks.len(), names.join(", ")), help.join("\n"))
}
