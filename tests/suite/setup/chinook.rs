//! `init` on the Chinook sample database, of which `ACCACHE_TEST_CHINOOK` names a copy.

use super::{init, serve};
use crate::harness::Backend;

#[test]
#[ignore = "needs ACCACHE_TEST_CHINOOK"]
fn init_and_then_serve_give_hits_with_no_edit() {
    let script = std::fs::read_to_string(std::env::var("ACCACHE_TEST_CHINOOK").unwrap()).unwrap();
    let backend =
        Backend::with_settings("autovacuum = off", script.split_once("\\c chinook;").unwrap().1);
    let file = init(&backend.url(), &[]);
    backend.client().run("ANALYZE");
    let settings = |file: &str| {
        let lines = file.lines().filter(|line| !line.trim().starts_with('#'));
        lines.collect::<Vec<_>>().join("\n")
    };
    assert_eq!(settings(&init(&backend.url(), &[])), settings(&file));
    init(&backend.url(), &["customer.customer_id", "artist.artist_id", "employee.employee_id"]);
    let mut world = serve(&file, backend);
    for sql in [
        "SELECT e.last_name, i.invoice_date, t.name, g.name, al.title, ar.name FROM customer c \
         JOIN employee e ON e.employee_id = c.support_rep_id JOIN invoice i USING (customer_id) \
         JOIN invoice_line l USING (invoice_id) JOIN track t USING (track_id) JOIN genre g USING (genre_id) \
         JOIN album al USING (album_id) JOIN artist ar USING (artist_id) \
         WHERE c.customer_id = 7 ORDER BY l.invoice_line_id",
        "SELECT name FROM track WHERE album_id = 100 ORDER BY track_id",
        "SELECT title FROM album WHERE artist_id = 90 ORDER BY 1",
        "SELECT t.name FROM playlist_track p JOIN track t USING (track_id) WHERE p.playlist_id = 16 ORDER BY 1",
    ] {
        assert!(!world.hit(sql).rows().is_empty(), "{sql}");
    }
}
