//! The sketch has no false negative, and caches hear of every change.

use std::net::TcpListener;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use serde_json::json;

use super::http::Purged;
use super::site::{self, Site};
use crate::harness::backend::free_port;
use crate::harness::{Link, eventually, wait_until};

const FILMS: &str = "
    CREATE TABLE film (id int PRIMARY KEY, likes int NOT NULL DEFAULT 0);
    CREATE TABLE unserved (id int PRIMARY KEY);
    INSERT INTO film SELECT generate_series(1, 20)";

const GROUP: &str = "[[group]]\nfill = ['film.id']\nwhole = ['unserved']";

/// The TTL and the margin.
const LIFE: Duration = Duration::from_secs(2);

fn start(backend: &str, cache: &Purged) -> Site {
    let web = format!("ttl = '1s'\nmargin = '1s'\npurge = ['http://127.0.0.1:{}']", cache.port);
    Site::start(backend, &format!("tables = ['film']\n{web}\n{GROUP}"))
}

/// Checks that from now until a life after `change` began, every sketch has `urls`.
#[track_caller]
fn stay_in_the_sketch(site: &Site, urls: &[&str], change: impl FnOnce()) {
    let start = Instant::now();
    change();
    while let sketch = site.sketch()
        && start.elapsed() < LIFE
    {
        assert!(urls.iter().all(|url| sketch.has(url)), "{urls:?} after {:?}", start.elapsed());
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[test]
fn each_changed_url_is_purged_and_stays_in_the_sketch_for_one_ttl() {
    let (backend, cache) = (site::backend(FILMS), Purged::start());
    let site = start(&backend.url(), &cache);
    let mut direct = backend.client();
    cache.wait_for(&["/db/*"]);
    site.wait_for_calm();
    assert_eq!((&site.sketch()["bits"], &site.sketch()["hashes"]), (&json!(95_851), &json!(7)));

    // Only film 1 is in the store. A change of the key is a change of two URLs.
    site.get_kept("/db/film/1");
    let urls =
        ["/db/film/1", "/db/film/2", "/db/film/3", "/db/film/30", "/db/film/4", "/db/film/40"];
    stay_in_the_sketch(&site, &urls, || {
        direct.run(
            "UPDATE film SET likes = 1 WHERE id <= 2; UPDATE film SET id = 30 WHERE id = 3;
             DELETE FROM film WHERE id = 4; INSERT INTO film VALUES (40); INSERT INTO unserved VALUES (1)",
        );
    });
    let purged = cache.wait_for(&urls);
    assert_eq!(purged.len(), urls.len(), "{purged:?}");

    // A second change extends the entry, and others stay out.
    eventually(|| {
        direct.run("UPDATE film SET likes = 1 WHERE id = 5");
        let sketch = site.sketch();
        (sketch.has("/db/film/5") && !sketch.has("/db/film/6"))
            .then_some(())
            .ok_or("not just 5".into())
    });
    stay_in_the_sketch(&site, &["/db/film/5"], || {
        site.commit(&json!({ "writes": { "/db/film/5": { "likes": 2 } } })).expect(200, "");
    });

    // Whoever revalidates what the sketch names gets the new row.
    for likes in 2..12 {
        direct.run(&format!("UPDATE film SET likes = {likes} WHERE id = 1"));
        site.sketch();
        assert_eq!(site.get("/db/film/1").json()["likes"], likes);
    }
}

#[test]
fn what_the_stream_does_not_name_makes_everything_count_as_changed() {
    let (backend, cache) = (site::backend(FILMS), Purged::start());
    let link = Link::to(backend.port, Duration::ZERO);
    let began = Instant::now();
    let site = start(&link.url(), &cache);
    assert!(site.sketch().has_everything() || began.elapsed() > LIFE);
    let mut direct = backend.superuser();
    let calm = || {
        cache.wait_for(&["/db/*"]);
        site.wait_for_calm();
        cache.wait_for(&[]);
    };

    // While the stream lags, nobody can tell. The entry's life begins when it has caught up.
    calm();
    wait_until("the row is a hit", || {
        let before = backend.calls();
        site.get("/db/film/1").status == 200 && backend.calls() == before
    });
    link.freeze_stream(true);
    direct.run("UPDATE film SET likes = 1 WHERE id = 1");
    assert!(site.sketch().has_everything());
    site.get("/db/film/1").expect(200, "\"likes\":1");
    stay_in_the_sketch(&site, &["/db/film/1"], || link.freeze_stream(false));
    cache.wait_for(&["/db/film/1"]);

    // A gap, which an open transaction keeps open. Rows are served meanwhile, but not to be kept.
    site.wait_for_calm();
    direct.run("BEGIN; UPDATE film SET likes = 2 WHERE id = 1");
    link.cut_stream();
    wait_until("the gap is noticed", || !site.proxy.status("state").starts_with("serving"));
    assert!(!site.get("/db/film/1").expect(200, "\"likes\":1").may_be_kept());
    assert!(site.sketch().has_everything());
    cache.wait_for(&["/db/*"]);
    stay_in_the_sketch(&site, &["/db/film/1", "/db/film/999"], || drop(direct.run("COMMIT")));

    for (change, row) in [
        ("ALTER TABLE film ALTER likes TYPE text USING 'many'", "\"likes\":\"many\""),
        ("TRUNCATE film", "absent"),
    ] {
        calm();
        stay_in_the_sketch(&site, &["/db/film/1", "/db/film/999"], || drop(direct.run(change)));
        let answer = site.get_kept("/db/film/1");
        assert!(answer.body.contains(row), "{answer:?}");
    }
    calm();
}

#[test]
fn a_commit_that_the_backend_does_not_show_yet_stays_in_the_sketch_and_is_purged_later() {
    let (backend, cache) = (site::backend(FILMS), Purged::start());
    let mut admin = backend.superuser();
    admin.run("ALTER SYSTEM SET synchronous_standby_names = absent");
    admin.run("SELECT pg_reload_conf()");
    let site = start(&backend.url(), &cache);
    cache.wait_for(&["/db/*"]);
    site.wait_for_calm();

    let mut writer = backend.client();
    writer.send(&crate::harness::client::query("UPDATE film SET likes = 1 WHERE id = 1"));
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    wait_until("the commit waits", || admin.value(&format!("SELECT count(*) {waiting}")) == "1");
    stay_in_the_sketch(&site, &["/db/film/1"], || ());
    site.get("/db/film/1").expect(200, "\"likes\":0");
    assert!(!cache.wait_for(&[]).contains(&"/db/film/1".into()));
    stay_in_the_sketch(&site, &["/db/film/1"], || {
        admin.run(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
    });
    cache.wait_for(&["/db/film/1"]);
    site.get("/db/film/1").expect(200, "\"likes\":1");
}

#[test]
fn a_dead_cache_delays_nothing_and_a_failing_one_is_tried_again() {
    let backend = site::backend(FILMS);
    let (healthy, failing) = (Purged::start(), Purged::start());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [silent.local_addr().unwrap().port(), failing.port, healthy.port];
    let purge = ports.map(|port| format!("http://127.0.0.1:{port}"));
    let monitor = free_port();
    let head = format!("[monitor]\nlisten = '127.0.0.1:{monitor}'");
    let config = format!("tables = ['film']\nttl = '1h'\npurge = {purge:?}\n{GROUP}");
    let site = Site::with_head(&backend.url(), &head, &config);
    let metric = |name: &str, cache: &str| site::metric(monitor, name, cache);
    healthy.wait_for(&["/db/*"]);
    failing.wait_for(&["/db/*"]);

    failing.status.store(503, SeqCst);
    site.proxy.client().run("UPDATE film SET likes = 1");
    let urls: Vec<_> = (1..=20).map(|id| format!("/db/film/{id}")).collect();
    let urls: Vec<_> = urls.iter().map(String::as_str).collect();
    healthy.wait_for(&urls);
    wait_until("a purge is retried", || metric("purge_retries_total", &purge[1]) > 0);
    failing.status.store(200, SeqCst);
    failing.wait_for(&urls);
    wait_until("all are counted", || metric("purges_total", &purge[2]) > 20);
    assert!(metric("purges_queued", &purge[0]) > 0);

    failing.status.store(403, SeqCst);
    site.proxy.client().run("UPDATE film SET likes = 2 WHERE id = 1");
    wait_until("a refused purge is given up", || metric("purges_dropped_total", &purge[1]) == 1);

    site.proxy.client().run("INSERT INTO film SELECT generate_series(100, 10200)");
    wait_until("the full queue is replaced", || metric("purge_overflows_total", &purge[0]) == 1);
    assert_eq!(metric("purges_queued", &purge[0]), 1);
    assert!(site.proxy.log().contains(&format!("cannot purge {}", purge[1])));
}
