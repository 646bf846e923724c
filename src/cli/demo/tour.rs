//! The demo's tour. It runs real queries as an ordinary client, and prints the routes and times
//! that it observes.

use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::cache::Cache;
use crate::wire::{Address, Connection};

const LOOKUP: &str = "SELECT name, born FROM director WHERE id = ";
const CAST: &str =
    "SELECT g.name, count(DISTINCT f.id) AS films, count(DISTINCT p.id) AS birthplaces
     FROM film f JOIN genre g ON g.id = f.genre_id JOIN role r ON r.film_id = f.id
     JOIN actor a ON a.id = r.actor_id LEFT JOIN place p ON p.id = a.birthplace_id
     WHERE f.director_id = # GROUP BY g.name ORDER BY 2 DESC, 1 LIMIT 3";
const WRITE: &str = "UPDATE film SET director_id = 42 WHERE genre_id = 4 AND id < 50";

const PATIENCE: Duration = Duration::from_mins(1);

type Rows = Vec<Vec<String>>;

struct Tour<'a> {
    cache: &'a Cache,
    cached: Connection,
    direct: Connection,
}

pub async fn run(
    cache: &Cache,
    cached: &str,
    direct: &str,
    round_trip: Duration,
) -> anyhow::Result<()> {
    let open =
        async |url| Connection::open(&Address::parse(url).map_err(anyhow::Error::msg)?, &[]).await;
    let mut tour = Tour { cache, cached: open(cached).await?, direct: open(direct).await? };
    tour.until("SHOW CACHE STATUS", |rows| rows[0][1] == "serving").await?;
    tour.until("SHOW CACHE STATUS", |rows| rows.iter().any(|row| *row == ["pending", "0"])).await?;
    let (lookup, cast) = (format!("{LOOKUP}42"), CAST.replace('#', "42"));
    // The backend admits each shape once, by running it. No director has the id 0.
    tour.cached.query(&CAST.replace('#', "0")).await?;
    println!("The backend is {round_trip:?} away, and the cache holds only the genres.");

    println!("\n1. A miss goes to the backend, and has the director loaded.\n\n   {lookup}");
    tour.run(&lookup).await?.print();

    println!(
        "\n2. The fill reads all that the RCCs lead to, and loads it zone by zone, bottom-up.\n"
    );
    tour.hit(&lookup).await?;
    for row in
        tour.cached.query("SHOW CACHE TABLES").await?.iter().rev().filter(|row| row[0] != "genre")
    {
        println!("   zone {}  {:<9} {:>3} rows", row[1], row[0], row[2]);
    }

    println!(
        "\n3. A different query, never asked for this director, is a hit: the constraints prove it.\n\n   {cast}"
    );
    let answer = tour.hit(&cast).await?;
    answer.print();
    let (expected, direct) = timed(&mut tour.direct, &cast).await?;
    ensure!(answer.rows == expected, "the cache and the backend disagree");

    println!("\n4. Asked again, it comes from memory.");
    tour.hit(&cast).await?.print();

    println!(
        "\n5. Somebody writes to the backend, past the cache. The change arrives by itself.\n\n   {WRITE}"
    );
    tour.direct.query(WRITE).await?;
    let expected = tour.direct.query(&cast).await?;
    tour.until(&cast, |rows| *rows == expected).await?;
    tour.hit(&cast).await?.print();

    let (mut hits, mut directs) = (Vec::new(), vec![direct]);
    for _ in 0..20 {
        hits.push(timed(&mut tour.cached, &cast).await?.1);
        directs.push(timed(&mut tour.direct, &cast).await?.1);
    }
    let median = |times: &mut Vec<Duration>| *times.select_nth_unstable(10).1;
    println!(
        "\nThat join, as the median of 20 runs: {:.2?} from the backend, {:.2?} through the cache.",
        median(&mut directs),
        median(&mut hits)
    );
    Ok(())
}

async fn timed(connection: &mut Connection, sql: &str) -> anyhow::Result<(Rows, Duration)> {
    let start = Instant::now();
    Ok((connection.query(sql).await?, start.elapsed()))
}

/// The rows of one query, who gave them, and how long that took.
struct Answer {
    rows: Rows,
    route: &'static str,
    time: Duration,
}

const MISS: &str = "miss, answered by the backend";

impl Answer {
    fn print(&self) {
        println!();
        for row in &self.rows {
            println!("     {}", row.join(" | "));
        }
        println!("   => {}, in {:.2?}", self.route, self.time);
    }
}

impl Tour<'_> {
    /// Runs a query through the cache.
    async fn run(&mut self, sql: &str) -> anyhow::Result<Answer> {
        // The first hit after a relayed query waits for the backend's WAL position. `EXPLAIN CACHE`
        // does that waiting here, so that it is not part of the measured time.
        self.cached.query(&format!("EXPLAIN CACHE {sql}")).await?;
        let counters = &self.cache.counters;
        let before = (counters.memo_hits.get(), counters.store_hits.get());
        let (rows, time) = timed(&mut self.cached, sql).await?;
        let route =
            match (counters.memo_hits.get() > before.0, counters.store_hits.get() > before.1) {
                (true, _) => "hit, from memory",
                (_, true) => "hit, computed by the store",
                _ => MISS,
            };
        Ok(Answer { rows, route, time })
    }

    /// Runs a query until it is a hit. A busy machine can turn any hit into a miss.
    async fn hit(&mut self, sql: &str) -> anyhow::Result<Answer> {
        let start = Instant::now();
        loop {
            let answer = self.run(sql).await?;
            if answer.route != MISS {
                return Ok(answer);
            }
            ensure!(start.elapsed() < PATIENCE, "the cache does not answer {sql}");
        }
    }

    async fn until(&mut self, sql: &str, done: impl Fn(&Rows) -> bool) -> anyhow::Result<()> {
        let start = Instant::now();
        loop {
            let rows = self.cached.query(sql).await?;
            if done(&rows) {
                return Ok(());
            }
            ensure!(
                start.elapsed() < PATIENCE,
                "the cache does not get ready; {sql} gives {rows:?}"
            );
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
