//! The advisor's cases: tables, statements and a budget, with the groups that should come of them.

use std::sync::Arc;

use super::*;
use crate::catalog::fake;
use crate::config::Group;
use crate::group::{ColumnStatistics, Graph, Statistics, TableStatistics, bind};
use crate::sql::{Asker, Footprint, lexer};

const SCHEMA: &str = "
    category: id, name text
    product: id, category_id, name text
    customer: id, email text unique, region indexed, referrer_id
    orders: id, customer_id indexed, status text indexed, code text
    line: id, order_id indexed, product_id
    visit: id, page text";

/// Each table's rows, which take 100 bytes each, and the distinct values of the columns with fewer.
const ROWS: [(&str, f64); 6] = [
    ("category", 50.0),
    ("product", 1e4),
    ("customer", 2e4),
    ("orders", 2e5),
    ("line", 1e6),
    ("visit", 1e5),
];
const DISTINCT: [(&str, f64); 6] = [
    ("category_id", 50.0),
    ("region", 4.0),
    ("customer_id", 2e4),
    ("status", 3.0),
    ("order_id", 2e5),
    ("product_id", 1e4),
];

const PAGE: &str = "SELECT 1 FROM orders o JOIN line l ON l.order_id = o.id JOIN product p ON p.id = l.product_id \
    WHERE o.customer_id = $1";
const BY_EMAIL: &str =
    "SELECT 1 FROM customer c JOIN orders o ON o.customer_id = c.id WHERE c.email = $1";

/// `statements` are each run the given number of times.
fn situation(megabytes: u64, statements: &[(&str, f64)]) -> Situation {
    let catalog = fake::catalog(SCHEMA);
    let (mut statistics, mut candidates) =
        (Statistics::default(), std::collections::BTreeMap::new());
    for (relation, (_, rows)) in catalog.relations.iter().zip(ROWS) {
        let column = |name: &String| {
            let distinct = DISTINCT.iter().find(|(own, _)| own == name).map_or(rows, |it| it.1);
            (name.clone(), ColumnStatistics { distinct, present: 1.0 })
        };
        let columns = relation.columns.iter().map(|it| column(&it.name)).collect();
        let table = TableStatistics { rows, width: 100.0, columns, rough: false };
        let candidate = Candidate {
            relation: Arc::clone(relation),
            bytes: table.bytes(),
            at_most: Form::Whole,
        };
        candidates.insert(relation.full_name(), candidate);
        statistics.0.insert(relation.oid, table);
    }
    let asker = Asker {
        role: "app".into(),
        schemas: vec!["pg_catalog".into(), "public".into()],
        ..Asker::default()
    };
    let demand = |&(sql, calls): &(&str, f64)| {
        let tokens = lexer::tokens(sql).unwrap();
        let footprint = Footprint::of(&tokens, &asker, &catalog, &Graph::of_all(&catalog)).unwrap();
        Demand { footprint: Arc::new(footprint), calls, gain: calls }
    };
    Situation {
        demands: statements.iter().map(demand).collect(),
        catalog: Arc::new(catalog),
        statistics,
        candidates,
        written: Vec::new(),
        previous: Choice::default(),
        max_size: megabytes << 20,
        aim: Aim::Hits,
    }
}

/// The advice as `whole | lines | watched`, without the lines of whole tables. Its groups must bind.
fn advised(situation: &Situation) -> String {
    let choice = advise(situation).choice;
    let groups: Vec<Group> =
        [situation.written.clone(), situation.groups_to_write(&choice, ["a", "b"])].concat();
    assert_eq!(bind(&groups, &situation.catalog).suspended, []);
    let names = |tables: &std::collections::BTreeSet<crate::config::TableName>| {
        tables.iter().map(|it| it.name.clone()).collect::<Vec<_>>().join(", ")
    };
    let lines = choice.lines.iter().filter(|line| !choice.whole.contains(&line.target().table));
    let lines = lines.map(Line::to_string).collect::<Vec<_>>().join(", ");
    format!("{} | {lines} | {}", names(&choice.whole), names(&choice.watch))
}

#[test]
fn each_table_gets_the_fullest_form_that_the_budget_allows() {
    for (megabytes, statements, expected) in [
        (1000, &[BY_EMAIL][..], "customer, orders |  | "),
        (12, &[PAGE], "product | orders.customer_id, orders.id -> line.order_id | "),
        (
            4,
            &[PAGE],
            " | orders.customer_id, line.product_id -> product.id, orders.id -> line.order_id | ",
        ),
        // A whole `customer` would fit, but an RCC from it would load all orders.
        (20, &[BY_EMAIL], " | customer.email, customer.id -> orders.customer_id | "),
        // A scan of a table that does not fit, a key that is not selective, and one without an index.
        (4, &["SELECT count(*) FROM visit"], " |  | visit"),
        (4, &["SELECT 1 FROM orders WHERE status = $1"], " |  | orders"),
        (4, &["SELECT 1 FROM orders WHERE code = $1"], " |  | orders"),
        // The self-reference would close a heterogeneous cycle.
        (
            1,
            &["SELECT 1 FROM customer c JOIN customer r ON r.id = c.referrer_id WHERE c.id = $1"],
            " |  | customer",
        ),
        // Only the backend can compute this one, however small its table is.
        (
            1000,
            &["WITH RECURSIVE r AS (SELECT id FROM category UNION SELECT id FROM r) TABLE r"],
            " |  | category",
        ),
        // The table that no line can anchor gets the room.
        (
            20,
            &[PAGE, "SELECT max(page) FROM visit"],
            "product, visit | orders.customer_id, orders.id -> line.order_id | ",
        ),
    ] {
        let statements: Vec<_> = statements.iter().map(|&sql| (sql, 100.0)).collect();
        assert_eq!(
            advised(&situation(megabytes, &statements)),
            expected,
            "{statements:?} in {megabytes} MB"
        );
    }
}

#[test]
fn one_call_loads_a_small_table_and_no_large_one() {
    let statements = [("SELECT 1 FROM category", 1.0), ("SELECT 1 FROM orders WHERE id = $1", 1.0)];
    assert_eq!(advised(&situation(1000, &statements)), "category |  | ");
}

#[test]
fn a_whole_table_yields_its_place_only_to_a_much_better_one() {
    let scans = |product, customer| {
        situation(3, &[("SELECT 1 FROM product", product), ("SELECT 1 FROM customer", customer)])
    };
    let previous = advise(&scans(100.0, 100.0)).choice;
    for (customer, expected) in [(300.0, "product |  | customer"), (500.0, "customer |  | product")]
    {
        let situation =
            Situation { previous: previous.clone(), max_size: 2_700_000, ..scans(100.0, customer) };
        assert_eq!(advised(&situation), expected);
    }
}

#[test]
fn advice_that_is_being_followed_is_given_again() {
    let statements =
        [(PAGE, 50.0), (BY_EMAIL, 60.0), ("SELECT 1 FROM orders WHERE status = $1", 9.0)];
    for megabytes in [1, 4, 12, 30, 100, 1000] {
        let first = advise(&situation(megabytes, &statements)).choice;
        let shifted = statements.map(|(sql, calls)| (sql, 110.0 - calls));
        let again = Situation { previous: first.clone(), ..situation(megabytes, &shifted) };
        assert_eq!(advise(&again).choice, first, "in {megabytes} MB");
    }
}

#[test]
fn a_missing_index_is_named_with_its_sql() {
    let situation = situation(4, &[("SELECT 1 FROM orders WHERE code = $1", 5.0)]);
    let verdict = advise(&situation).reasons.into_values().next().unwrap();
    assert!(
        verdict.why.ends_with("orders.code is left out, since it has no index"),
        "{}",
        verdict.why
    );
    assert_eq!(
        verdict.remedy.unwrap(),
        r#"CREATE INDEX CONCURRENTLY ON "public"."orders" ("code");"#
    );
}

#[test]
fn thrift_adds_only_what_the_written_groups_lack() {
    let written = Choice {
        lines: vec![Line::Fill(crate::config::ColumnName::parse("orders.customer_id").unwrap())],
        ..Choice::default()
    };
    let written = vec![written.group("mine", Clone::clone)];
    for (sql, expected) in [
        (PAGE, " | orders.id -> line.order_id, line.product_id -> product.id | "),
        ("SELECT 1 FROM orders WHERE code = $1", " | orders.code | "),
        ("SELECT 1 FROM category", "category |  | "),
        ("SELECT count(*) FROM line", " |  | line"),
    ] {
        let situation = Situation {
            written: written.clone(),
            aim: Aim::Thrift,
            ..situation(1000, &[(sql, 2.0)])
        };
        assert_eq!(advised(&situation), expected, "{sql}");
    }
}

#[test]
fn unindexed_columns_of_whole_tables_are_tracked() {
    let sql = "SELECT 1 FROM product p JOIN category c ON c.id = p.category_id WHERE p.name = $1";
    let lines = advise(&situation(1000, &[(sql, 100.0)])).choice.lines;
    assert_eq!(
        lines.iter().map(Line::to_string).collect::<Vec<_>>(),
        ["product.name", "product.category_id -> category.id"]
    );
}
