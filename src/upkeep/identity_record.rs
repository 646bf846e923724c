//! The record of the replica identities that we have set, and undoing them.
//!
//! It is one line in the publication's comment. There it is written in the same transaction as the
//! change itself, and `accache uninstall` finds it from any host:
//!
//! ```text
//! Replica identities set by accache: {"version":1,"tables":[{"oid":16390,"schema":"public",
//!   "name":"roles_users","index":"roles_users_ids","was_nothing":false}]}
//! ```

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;

use crate::config::{quote, quote_literal};

const PREFIX: &str = "Replica identities set by accache: ";
const VERSION: u32 = 1;

/// Finds the table of an [`Altered`], if its identity is still the one that we set or one whose index
/// is gone. `$1` is its OID, which survives a rename, and `$2` and `$3` are its schema and name, which
/// survive a dump. `$4` is the index, `$5` the name of our publication, and `$6` whether the identity
/// was `NOTHING`. `needed` says that another publication depends on the identity.
const STILL_OURS: &str = "
    SELECT c.oid::regclass::text AS spelled,
      EXISTS (SELECT FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
              WHERE prrelid = c.oid AND pubname = $5::text::name) AS listed,
      (EXISTS (SELECT FROM pg_publication p WHERE (pubupdate OR pubdelete) AND (puballtables
         OR (pubname <> $5::text::name AND p.oid IN (SELECT prpubid FROM pg_publication_rel WHERE prrelid = c.oid))))
       OR EXISTS (SELECT FROM pg_depend WHERE (classid, refclassid, refobjid)
                    = (to_regclass('pg_publication_namespace'), 'pg_namespace'::regclass, relnamespace)))
      AND ($6 OR NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary AND indimmediate)) AS needed
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE (c.oid = $1 OR (nspname, relname) = ($2::text::name, $3::text::name))
      AND relreplident::text = CASE WHEN $4::text IS NULL THEN 'f' ELSE 'i' END
      AND NOT EXISTS (SELECT FROM pg_index JOIN pg_class i ON i.oid = indexrelid
                      WHERE indrelid = c.oid AND indisreplident AND i.relname <> $4::text::name)
    ORDER BY c.oid = $1 DESC LIMIT 1";

/// A table whose replica identity we have set.
#[derive(Serialize, Deserialize, Debug, Clone, PartialEq, Eq)]
pub struct Altered {
    pub(super) oid: u32,
    pub(super) schema: String,
    pub(super) name: String,
    /// The index that became the identity. Without one, it became `FULL`.
    pub(super) index: Option<String>,
    /// Whether the identity was `NOTHING` before, and not `DEFAULT`.
    pub(super) was_nothing: bool,
}

/// What came of undoing a change.
#[derive(Debug, PartialEq, Eq)]
pub enum Undoing {
    /// This statement was run.
    Done(String),
    /// The table is gone, or somebody has given it another identity since.
    Needless,
    /// Another publication has the table, whose updates would fail after this statement.
    Needed(String),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    tables: Vec<Altered>,
}

/// The comment of one publication.
pub struct Record {
    publication: String,
    /// The lines that somebody else has written.
    others: Vec<String>,
    pub tables: Vec<Altered>,
}

impl Record {
    /// The record of this publication, or `None` if there is no such publication.
    pub async fn read(client: &Client, publication: &str) -> anyhow::Result<Option<Self>> {
        let sql = "SELECT coalesce(obj_description(oid, 'pg_publication'), '') \
            FROM pg_publication WHERE pubname = $1::text::name";
        let row = client.query_opt(sql, &[&publication]).await?;
        row.map(|row| Self::parse(publication, row.try_get(0)?)).transpose()
    }

    fn parse(publication: &str, comment: &str) -> anyhow::Result<Self> {
        let mut record =
            Self { publication: publication.into(), others: Vec::new(), tables: Vec::new() };
        for line in comment.lines() {
            let Some(json) = line.strip_prefix(PREFIX) else {
                record.others.push(line.into());
                continue;
            };
            let stored =
                serde_json::from_str::<Stored>(json).ok().filter(|it| it.version == VERSION);
            let help = "use the newest accache, or remove that line with COMMENT ON PUBLICATION";
            record.tables = stored.map(|it| it.tables).with_context(|| {
                format!("the comment on publication {publication} lists replica identities in an unknown form\n  help: {help}")
            })?;
        }
        Ok(record)
    }

    /// Begins a transaction in which nobody else changes the record, and reads it. Unless
    /// [`Self::commit`] succeeds, the caller must roll back or close the connection.
    pub(super) async fn lock(client: &Client, publication: &str) -> anyhow::Result<Option<Self>> {
        let sql = format!(
            "BEGIN; SET LOCAL search_path = pg_catalog; SET LOCAL lock_timeout = '500ms'; \
             SELECT pg_advisory_xact_lock(tableoid::int, oid::int) FROM pg_publication WHERE pubname = {}",
            quote_literal(publication)
        );
        client.batch_execute(&sql).await?;
        Self::read(client, publication).await
    }

    pub(super) fn add(&mut self, table: Altered) {
        self.tables.retain(|other| other.oid != table.oid);
        self.tables.push(table);
    }

    fn comment(&self) -> anyhow::Result<String> {
        let json =
            serde_json::to_string(&Stored { version: VERSION, tables: self.tables.clone() })?;
        let own = (!self.tables.is_empty()).then(|| format!("{PREFIX}{json}"));
        Ok(self.others.iter().cloned().chain(own).collect::<Vec<_>>().join("\n"))
    }

    /// Writes the record, runs `sql` and commits, in one round trip.
    pub(super) async fn commit(&self, client: &Client, sql: &str) -> anyhow::Result<()> {
        let (name, comment) = (quote(&self.publication), quote_literal(&self.comment()?));
        let sql = format!("COMMENT ON PUBLICATION {name} IS {comment}; {sql} COMMIT");
        Ok(client.batch_execute(&sql).await?)
    }
}

impl Altered {
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    /// Takes the table out of `publication` if it is there, gives it its former identity, and strikes
    /// it from the record. Other users of the table wait for this for half a second at most.
    pub async fn undo(&self, client: &Client, publication: &str) -> anyhow::Result<Undoing> {
        let result = self.undo_in_transaction(client, publication).await;
        if !matches!(result, Ok(Undoing::Done(_) | Undoing::Needless)) {
            client.batch_execute("ROLLBACK").await?;
        }
        result
    }

    async fn undo_in_transaction(&self, client: &Client, name: &str) -> anyhow::Result<Undoing> {
        let mut record = Record::lock(client, name).await?.context("the publication is gone")?;
        record.tables.retain(|other| other != self);
        let Self { oid, schema, name: table, index, was_nothing } = self;
        let found =
            client.query_opt(STILL_OURS, &[oid, schema, table, index, &name, was_nothing]).await?;
        let Some(row) = found else {
            return record.commit(client, "").await.map(|()| Undoing::Needless);
        };
        let spelled: &str = row.try_get("spelled")?;
        let former = if *was_nothing { "NOTHING" } else { "DEFAULT" };
        let alter = format!("ALTER TABLE {spelled} REPLICA IDENTITY {former};");
        if row.try_get("needed")? {
            return Ok(Undoing::Needed(alter));
        }
        let removal = format!("ALTER PUBLICATION {} DROP TABLE ONLY {spelled};", quote(name));
        let removal = if row.try_get("listed")? { &removal } else { "" };
        record.commit(client, &format!("{removal} {alter}")).await?;
        Ok(Undoing::Done(alter))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_record_shares_the_comment_with_what_others_wrote() {
        let mut record = Record::parse("p", "Ask Ann.\nOr Bob.").unwrap();
        let (schema, name) = ("s".into(), "two\nlines".into());
        record.add(Altered { oid: 7, schema, name, index: None, was_nothing: true });
        let mut again = Record::parse("p", &record.comment().unwrap()).unwrap();
        assert_eq!(again.tables, record.tables);
        again.tables.clear();
        assert_eq!(again.comment().unwrap(), "Ask Ann.\nOr Bob.");
        assert!(Record::parse("p", &format!("{PREFIX}{{\"version\":2}}")).is_err());
    }
}
