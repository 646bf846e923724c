//! The cases of `cases.txt`, against one catalog.

use std::sync::Arc;

use super::*;
use crate::catalog::{Body, Cast, Overload, Relation, fake};
use crate::sql::lexer::tokens;

const TABLES: &str = "
    film: id, title text, made date, director_id
    director: id, name text, age, date text
    genre: id, parent_id
    secret: id, owner text
    member: id, name text
    owned: id
    recent: id, title text
    current: id
    outside: id
    summary: id
    scratch: id
    twice: id";

fn edit(catalog: &mut Catalog, name: &str, change: impl FnOnce(&mut Relation)) {
    change(Arc::make_mut(catalog.relations.iter_mut().find(|it| it.name == name).unwrap()));
}

fn catalog() -> Catalog {
    let mut catalog = fake::catalog(TABLES);
    catalog.server.locale.encoding = "UTF8".into();
    let words = |list: &'static str| list.split(' ').map(String::from);
    catalog.immutable_functions.extend(words("ts_rank unnest substring pg_column_size"));
    catalog.built_in_calls.extend(catalog.immutable_functions.clone());
    catalog.built_in_calls.extend(words(
        "now age date date_trunc extract to_tsvector to_tsquery generate_series current_setting \
         timezone to_json @@ || - <> ->>",
    ));
    for (view, definition) in [
        ("recent", "SELECT f.id, f.title FROM public.film f WHERE (f.made > '2020-01-01'::date);"),
        ("current", "SELECT id FROM public.film WHERE (made = CURRENT_DATE);"),
        ("outside", "SELECT id FROM public.elsewhere;"),
    ] {
        edit(&mut catalog, view, |it| (it.kind, it.definition) = ('v', Some(definition.into())));
    }
    for (table, owner) in [("secret", "author"), ("owned", "app")] {
        edit(&mut catalog, table, |it| (it.row_security, it.owner) = (true, owner.into()));
    }
    edit(&mut catalog, "summary", |it| it.kind = 'm');
    catalog.namesakes.insert("twice".into(), vec!["public".into(), "other".into()]);
    let body =
        |text: &str, is_parsed| Some(Body { text: text.into(), is_parsed, ..Body::default() });
    for (name, extension, body) in [
        ("films_of", None, body("SELECT count(*) FROM film WHERE director_id = $1;", false)),
        (
            "genres",
            None,
            body("BEGIN ATOMIC SELECT count(*) AS count FROM public.genre; END", true),
        ),
        ("again", None, body("RETURN (public.again($1) + public.genres())", true)),
        ("as_day", None, body("SELECT $1::date", false)),
        ("bump", None, None),
        ("filter", None, None),
        ("similarity", Some("pg_trgm"), None),
        ("%", Some("pg_trgm"), None),
        ("st_dwithin", Some("postgis"), None),
        ("dblink", Some("dblink"), None),
        ("<+>", None, None),
    ] {
        let overload = Overload {
            schema: if name == "filter" { "hidden" } else { "public" }.into(),
            extension: extension.map(Into::into),
            immutable: true,
            exclusive: vec![None],
            takes_row: name == "bump",
            body,
        };
        catalog.overloads.insert(name.into(), vec![overload]);
    }
    catalog
}

fn examine(sql: &str, catalog: &Catalog) -> Result<Keepable, Reason> {
    let asker = Asker {
        role: "app".into(),
        schemas: ["pg_catalog", "public", "other"].map(Into::into).into(),
        temporary: vec!["scratch".into()],
        ..Asker::default()
    };
    keepable(&tokens(sql).unwrap(), &asker, catalog)
}

#[test]
fn each_case_reads_its_tables_or_is_refused() {
    let catalog = catalog();
    let name = |oid: &u32| &*catalog.relations.iter().find(|it| it.oid == *oid).unwrap().name;
    let lines = include_str!("cases.txt").lines();
    let mut wrong = Vec::new();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (sql, expected) = line.rsplit_once(" --> ").unwrap();
        let outcome = match examine(&sql.replace("\\n", "\n"), &catalog) {
            Ok(kept) => kept.tables.iter().map(name).collect::<Vec<_>>().join(" "),
            Err(Reason::Unkeepable(what)) => format!("! {what}"),
            Err(reason) => format!("! {reason:?}"),
        };
        if outcome != expected {
            wrong.push(format!("{line}\n    but: {outcome}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_reply_depends_on_all_that_it_passes_through() {
    let mut catalog = catalog();
    edit(&mut catalog, "recent", |view| view.owner = "author".into());
    let kept = examine("SELECT genres() FROM recent", &catalog).unwrap();
    let [film, genre, recent] = [20000, 20002, 20006].map(Dependency::Relation);
    let [app, author] = ["app", "author"].map(|role| Dependency::Role(role.into()));
    let function = Dependency::Function("genres".into());
    assert_eq!(kept.dependencies, [Dependency::Server, film, genre, recent, function, app, author]);
}

#[test]
fn the_catalog_must_prove_the_privileges_of_each_reader() {
    let mut catalog = catalog();
    edit(&mut catalog, "recent", |view| view.owner = "author".into());
    edit(&mut catalog, "film", |table| table.not_granted = vec!["app".into()]);
    let lacks = Err(Reason::Privilege("SELECT on film".into()));
    assert!(examine("TABLE recent", &catalog).is_ok());
    assert_eq!(examine("SELECT films_of(id) FROM recent", &catalog), lacks);
    edit(&mut catalog, "recent", |view| view.security_invoker = true);
    assert_eq!(examine("TABLE recent", &catalog), lacks);
}

#[test]
fn a_users_equality_or_cast_counts_though_it_is_not_spelled() {
    let sql = "SELECT 1 FROM film JOIN director USING (id)";
    let equality = |operand| {
        let mut catalog = catalog();
        let overload = Overload { exclusive: vec![operand; 2], ..Overload::default() };
        catalog.overloads.insert("=".into(), vec![overload]);
        examine(sql, &catalog).is_ok()
    };
    assert_eq!((equality(None), equality(Some(30000))), (false, true));
    let cast = |source, is_of_row| {
        let mut catalog = catalog();
        catalog.casts.push(Cast { source, target: oid::TEXT, extension: None, is_of_row });
        examine(sql, &catalog).is_ok()
    };
    assert_eq!(
        (cast(oid::INT4, false), cast(30000, true), cast(30000, false)),
        (false, false, true)
    );
}

#[test]
fn parameters_may_not_name_the_clock_or_the_catalog() {
    let kept = examine("SELECT $1 AT TIME ZONE 'UTC' FROM film", &catalog()).unwrap();
    assert!(kept.check_types(&[0, oid::TIMESTAMP]).is_ok());
    for refused in [oid::TIME, oid::TIMETZ, 2205, 30000] {
        assert!(kept.check_types(&[refused]).is_err(), "{refused}");
    }
    assert!(Keepable::check_values([&b"snow"[..], b"2024-01-01"]).is_ok());
    assert!(Keepable::check_values([&b"{\"Today\"}"[..]]).is_err());
}
