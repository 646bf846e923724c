//! Our reading of a query against the backend's own.
//!
//! `pg_get_viewdef` prints a query with parentheses around every operation and every join, so that
//! text can be read in one way only. It must give the same tree as the text that we generated,
//! whose meaning depends on precedence.

use fastrand::Rng;

use super::read;
use crate::sql::lexer;
use crate::sql::syntax::{Body, Candidates, Condition, Expr, From, Literal, Query};
use crate::store::{Binaries, Home};

const INFIX: [&str; 26] = [
    "AND",
    "OR",
    "AND",
    "OR",
    "=",
    "<>",
    "!=",
    "<",
    ">=",
    "+",
    "-",
    "*",
    "/",
    "%",
    "^",
    "||",
    "~",
    "&&",
    "#",
    "<<",
    "~~",
    "LIKE",
    "NOT ILIKE",
    "IS DISTINCT FROM",
    "AT TIME ZONE",
    "BETWEEN a AND",
];
const PREFIX: [&str; 5] = ["NOT", "-", "+", "@", "~"];
const POSTFIX: [&str; 11] = [
    "IS NULL",
    "ISNULL",
    "NOTNULL",
    "IS TRUE",
    "IS FALSE",
    "IS NOT TRUE",
    "IS UNKNOWN",
    "::marked",
    "IN (true, false)",
    "NOT IN (true, false)",
    "= ANY (ARRAY[true, false])",
];

/// Most of these are keywords in some other dialect.
const COLUMNS: [&str; 10] =
    ["a", "b", "top", "value", "start", "rows", "time", "interval", "cube", "key"];

/// Every operator takes and gives truth values, so that any combination of them is valid.
fn schema() -> String {
    let function = |name: &str, arguments: &str| {
        format!("CREATE FUNCTION {name}({arguments}) RETURNS bool LANGUAGE sql AS 'SELECT true';")
    };
    let infix = "+ - * / % ^ || ~ && # << ~~ !~~*".split(' ').map(|name| {
        format!("CREATE OPERATOR {name} (LEFTARG = bool, RIGHTARG = bool, FUNCTION = two);")
    });
    let prefix = PREFIX[1..]
        .iter()
        .map(|name| format!("CREATE OPERATOR {name} (RIGHTARG = bool, FUNCTION = one);"));
    format!(
        "CREATE DOMAIN marked AS bool; CREATE TABLE t ({} bool); CREATE TABLE u (); {} {} {} {}",
        COLUMNS.join(" bool, "),
        function("one", "bool"),
        function("two", "bool, bool"),
        function("pg_catalog.timezone", "bool, bool"),
        infix.chain(prefix).collect::<String>(),
    )
}

fn expression(random: &mut Rng, depth: u32) -> String {
    let [column, infix, prefix, postfix] =
        [&COLUMNS[..], &INFIX, &PREFIX, &POSTFIX].map(|all| *random.choice(all).unwrap());
    let form = random.u32(..10);
    let mut inner = || expression(random, depth - 1);
    match form {
        _ if depth == 0 => column.into(),
        0..=4 => format!("{} {infix} {}", inner(), inner()),
        5 | 6 => format!("{prefix} {}", inner()),
        7 | 8 => format!("{} {postfix}", inner()),
        _ => format!("({})", inner()),
    }
}

fn joins(random: &mut Rng, depth: u32, aliases: &mut u32) -> String {
    if depth == 0 || random.u32(..4) == 0 {
        *aliases += 1;
        return format!("u u{aliases}");
    }
    let (left, right) = (joins(random, depth - 1, aliases), joins(random, depth - 1, aliases));
    match random
        .choice(["JOIN", "LEFT JOIN", "RIGHT OUTER JOIN", "FULL JOIN", "CROSS JOIN", "()"])
        .unwrap()
    {
        "CROSS JOIN" => format!("{left} CROSS JOIN {right}"),
        "()" => format!("({left} JOIN {right} ON true)"),
        kind => format!("{left} {kind} {right} ON true"),
    }
}

fn query(random: &mut Rng) -> String {
    match random.u32(..10) {
        0 => format!("SELECT true x FROM {}", joins(random, 3, &mut 0)),
        1 => COLUMNS[..4].iter().fold("SELECT true x".into(), |left, column| {
            let operator = random.choice(["UNION", "UNION ALL", "INTERSECT", "EXCEPT"]).unwrap();
            format!("{left} {operator} SELECT {column} x FROM t")
        }),
        _ => format!("SELECT {} x FROM t", expression(random, 3)),
    }
}

/// A tree with parentheses around each node, less what the backend adds or spells otherwise.
fn outline(expression: &Expr) -> String {
    let node = |name: &str, parts: &[&Expr]| {
        format!("({name} {})", parts.iter().map(|part| outline(part)).collect::<Vec<_>>().join(" "))
    };
    let list = |name, parts: &[Expr]| node(name, &parts.iter().collect::<Vec<_>>());
    // The backend joins `(a AND b) AND c` into one list.
    let chain = |name, parts: &[Expr]| {
        let rest = |left, part| format!("({name} {left} {})", outline(part));
        parts[1..].iter().fold(outline(&parts[0]), rest)
    };
    match expression {
        Expr::Column(path) => path.names.last().unwrap().clone(),
        Expr::Literal(Literal::Boolean(truth)) => truth.to_string(),
        Expr::And(parts) if parts.len() == 1 => list("true", parts),
        Expr::And(parts) => chain("and", parts),
        Expr::Or(parts) => chain("or", parts),
        Expr::Not(operand) => node("not", &[operand]),
        Expr::Operator(name, operands) => list(name, operands),
        Expr::Between(parts) => {
            let [value, low, high] = &**parts;
            format!("(and {} {})", node(">=", &[value, low]), node("<=", &[value, high]))
        }
        Expr::Quantified { operator, left, right, .. } => match right {
            Candidates::List(_) | Candidates::Array(_) => node(&format!("{operator}any"), &[left]),
            Candidates::Query(_) => unreachable!("none is generated"),
        },
        Expr::Cast(operand, name) if name.name == "bool" => outline(operand),
        // A cast to the type that a value has is left out.
        Expr::Cast(operand, _) if outline(operand).starts_with("(cast ") => outline(operand),
        Expr::Cast(operand, _) => node("cast", &[operand]),
        Expr::Call(call) => list(&call.name, &call.arguments),
        // `LIKE` is printed as its operator.
        Expr::StrictTest(parts)
            if ["(~~ ", "(!~~* "].iter().any(|it| outline(&parts[0]).starts_with(it)) =>
        {
            outline(&parts[0])
        }
        Expr::Test(parts) | Expr::StrictTest(parts) => list("test", parts),
        _ => unreachable!("none is generated"),
    }
}

fn from_outline(from: &From) -> String {
    match from {
        From::Table { alias, .. } => alias.as_ref().map(|it| it.name.clone()).unwrap_or_default(),
        From::Join(join) => {
            let (kind, has_on) = (join.kind as u8, matches!(join.condition, Condition::On(_)));
            format!("({kind} {has_on} {} {})", from_outline(&join.left), from_outline(&join.right))
        }
        _ => unreachable!("none is generated"),
    }
}

fn body_outline(body: &Body) -> String {
    match body {
        Body::Select(select) if matches!(select.from[..], [From::Join(_)]) => {
            from_outline(&select.from[0])
        }
        Body::Select(select) => outline(&select.outputs[0].0),
        Body::Nested(query) => body_outline(&query.body),
        Body::SetOperation { union, left, right } => {
            format!("({union} {} {})", body_outline(left), body_outline(right))
        }
        Body::Values(_) => unreachable!("none is generated"),
    }
}

fn tree(sql: &str) -> Option<Query> {
    read(&lexer::tokens(sql).unwrap()).ok()
}

#[tokio::test]
async fn a_query_is_read_as_the_backend_reads_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711)).unwrap();
    let home = Home::claim(&folder.path().join("backend")).unwrap();
    let cluster = home.start(&Binaries::find(None, None).unwrap(), &[]).await.unwrap();
    let mut backend =
        crate::wire::Connection::open(&cluster.address("postgres"), &[]).await.unwrap();
    backend.query(&schema()).await.unwrap();
    let view = "CREATE FUNCTION printed(sql text) RETURNS text LANGUAGE plpgsql AS $$ DECLARE text text; BEGIN \
        EXECUTE 'CREATE TEMP VIEW v AS ' || sql; text = pg_get_viewdef('v'::text); DROP VIEW v; RETURN text; \
        EXCEPTION WHEN syntax_error THEN RETURN ''; END $$";
    backend.query(view).await.unwrap();
    let (mut random, mut valid, mut refused) = (Rng::with_seed(1), 0, Vec::new());
    for _ in 0..3000 {
        let sql = query(&mut random);
        let printed =
            backend.query(&format!("SELECT printed('{sql}')")).await.expect(&sql).concat().concat();
        if printed.is_empty() {
            continue;
        }
        valid += 1;
        let theirs = body_outline(&tree(&printed).expect(&printed).body);
        match tree(&sql) {
            Some(own) => assert_eq!(body_outline(&own.body), theirs, "{sql}\n{printed}"),
            None => refused.push(sql),
        }
    }
    cluster.stop().await;
    assert!(
        valid > 2000 && refused.len() < valid / 20,
        "of {valid}, these were refused: {refused:#?}"
    );
}

#[test]
fn syntax_that_sqlparser_lacks_is_read() {
    for sql in [
        "SELECT a FROM t ORDER BY a OFFSET 1 ROW FETCH FIRST ($1::int) ROWS WITH TIES",
        "SELECT sum(a) OVER (ORDER BY a RANGE '1 day'::interval PRECEDING EXCLUDE TIES) FROM t",
        "SELECT a BETWEEN SYMMETRIC 2 AND 1, a LIKE ALL (b), a @> ANY (VALUES (1)), t.* IS NULL FROM t",
        "SELECT ((SELECT 1) UNION SELECT 2), ((SELECT 1) + 2), substring(a FOR 1 FROM 2)",
        "SELECT numeric(3, 1) '1', interval '1' day to hour, time(0) with time zone '1:00', time \"x\"",
        "SELECT extract('year' FROM a), a[b || c:], rows only_one, 1 AS table, t.from, left(a, 1) FROM t top",
    ] {
        assert!(tree(sql).is_some(), "{sql}");
    }
}

#[test]
fn what_sqlparser_would_misread_is_refused() {
    for sql in [
        "SELECT 1 END; DROP TABLE t",
        "SELECT * FROM (TABLE t) s",
        "SELECT U&\"x\" FROM t",
        "SELECT current_catalog",
        "SELECT 1 INTO t",
        "WITH d AS (DELETE FROM t) SELECT 1",
        "SELECT $1::interval year",
        "SELECT a = ANY (b) || c",
        "SELECT rows only FROM t",
        "SELECT * FROM t WITH (secret)",
        "SELECT count(a WHERE b) FROM t",
    ] {
        assert!(tree(sql).is_none(), "{sql}");
    }
}
