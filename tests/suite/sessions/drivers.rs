//! Drivers and ORMs with their default settings give the same results as directly, and get hits.
//!
//! The programs in `tests/drivers` print the names of their cases, and then one line of results for
//! each `case number` that they read. `make test-drivers` installs what the ignored tests need.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use tokio_postgres::NoTls;

use crate::harness::backend::tool;
use crate::harness::{World, eventually, purchases};

/// More than the five runs after which psycopg and JDBC prepare a statement under a name.
const ROUNDS: usize = 8;

/// Runs each case through the proxy and directly. `write` sets the credit of customer 2, and the
/// others read the customer whom they are given.
fn check<T: FnMut(&str, i32) -> String>(world: &World, cases: &str, mut sides: [T; 2]) {
    for credit in [111, 222] {
        let [cached, direct] = sides.each_mut().map(|side| side("write", credit));
        assert!(
            cached == direct && cached.contains(&credit.to_string()),
            "{cached} is not {direct}"
        );
        for case in cases.split(' ').filter(|&case| case != "write") {
            for round in 0..ROUNDS {
                eventually(|| {
                    let (before, customer) = (world.backend.calls(), [2, 1][round % 2]);
                    let cached = sides[0](case, customer);
                    let spared = world.backend.calls() == before;
                    assert_eq!(cached, sides[1](case, customer), "{case}");
                    assert!(
                        cached.contains(|c: char| c.is_ascii_digit()),
                        "{case} gave {cached:?}"
                    );
                    let queries = || world.proxy.admin().query("SHOW CACHE QUERIES");
                    spared
                        .then_some(())
                        .ok_or_else(|| format!("no hit for {case}: {:?}", queries()))
                });
            }
        }
    }
}

struct Program {
    process: Child,
    output: BufReader<ChildStdout>,
}

impl Program {
    fn start(interpreter: &str, file: &str, port: u16) -> Self {
        let mut command = tool(interpreter, port);
        command.arg(file).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/drivers"));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()), process }
    }

    fn line(&mut self) -> String {
        (&mut self.output).lines().next().expect("the program has ended").unwrap()
    }

    fn run(&mut self, case: &str, number: i32) -> String {
        writeln!(self.process.stdin.as_mut().unwrap(), "{case} {number}").unwrap();
        self.line()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn check_program(interpreter: &str, file: &str) {
    let world = World::shop();
    let mut programs =
        [world.proxy.port, world.backend.port].map(|port| Program::start(interpreter, file, port));
    let [cases, _] = programs.each_mut().map(Program::line);
    check(
        &world,
        &cases,
        programs.map(|mut program| move |case: &str, number| program.run(case, number)),
    );
}

macro_rules! programs {
    ($($name:ident: $interpreter:literal $file:literal,)*) => {$(
        #[test]
        #[ignore = "run by make test-drivers"]
        fn $name() {
            check_program($interpreter, $file);
        }
    )*};
}

programs! {
    psycopg: "python3" "with_psycopg.py",
    asyncpg: "python3" "with_asyncpg.py",
    django: "python3" "with_django.py",
    sqlalchemy: "python3" "with_sqlalchemy.py",
    node_postgres: "node" "with_pg.js",
    sequelize: "node" "with_sequelize.js",
    jdbc: "java" "WithJdbc.java",
}

#[test]
fn psql() {
    let world = World::shop();
    let side = |port| {
        move |case: &str, number| {
            let sql = match case {
                "write" => {
                    format!("UPDATE customer SET credit = {number} WHERE id = 2 RETURNING credit")
                }
                "lookup" => format!("SELECT * FROM customer WHERE id = {number};"),
                _ => purchases(number),
            };
            String::from_utf8(tool("psql", port).args(["-c", &sql]).output().unwrap().stdout)
                .unwrap()
        }
    };
    check(&world, "lookup join", [world.proxy.port, world.backend.port].map(side));
}

async fn rust_case(
    client: &mut tokio_postgres::Client,
    case: &str,
    number: i32,
) -> Result<Vec<i32>, tokio_postgres::Error> {
    const LOOKUP: &str = "SELECT credit FROM customer WHERE id = $1";
    const JOIN: &str = "SELECT l.product_id FROM orders o JOIN line l ON l.order_id = o.id WHERE o.customer_id = $1 ORDER BY 1";
    const PREFETCH: &str = "SELECT id FROM orders WHERE customer_id = ANY($1) ORDER BY id";
    let rows = match case {
        "lookup" => client.query(LOOKUP, &[&number]).await?,
        "prefetch" => client.query(PREFETCH, &[&vec![number, number + 1]]).await?,
        "pipeline" => {
            let (first, second) =
                tokio::join!(async { client.query(LOOKUP, &[&number]).await }, async {
                    client.query(JOIN, &[&number]).await
                });
            [first?, second?].concat()
        }
        "transaction" => {
            let transaction = client.transaction().await?;
            let rows = transaction.query(JOIN, &[&number]).await?;
            transaction.commit().await?;
            rows
        }
        _ => {
            client.execute("UPDATE customer SET credit = $1 WHERE id = 2", &[&number]).await?;
            client.query(LOOKUP, &[&2]).await?
        }
    };
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

#[test]
fn tokio_postgres() {
    let (world, runtime) = (World::shop(), &tokio::runtime::Runtime::new().unwrap());
    let side = |port| {
        let url = format!("postgres://app@127.0.0.1:{port}/db");
        let (mut client, connection) =
            runtime.block_on(tokio_postgres::connect(&url, NoTls)).unwrap();
        runtime.spawn(connection);
        move |case: &str, number| {
            format!("{:?}", runtime.block_on(rust_case(&mut client, case, number)).unwrap())
        }
    };
    check(
        &world,
        "lookup prefetch pipeline transaction",
        [world.proxy.port, world.backend.port].map(side),
    );
}
