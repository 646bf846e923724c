//! `COPY` in both directions and both protocols.

use super::script::play;
use crate::harness::World;
use crate::harness::client::{message, query};

#[test]
fn copy_is_relayed_and_its_rows_reach_the_cache() {
    let script = r"
        ok CREATE TEMP TABLE t (a int, b text)
        ok COPY t FROM STDIN => G
        ok > Raw d 1%09o | Flush | Sync | Raw d ne%0A2%09two%0A | Raw c => CZ
        ok COPY t TO STDOUT (FORMAT binary)
        ok > Parse _ COPY t TO STDOUT | Run _ | Sync | Query LOOKUP 1
        hit LOOKUP 1
        # libpq sends a Sync before it knows that the statement is a COPY, and one after the data.
        ok > Parse _ COPY t FROM STDIN | Run _ | Sync => 12nG
        ok > Raw d 3%09three%0A | Raw c | Sync => CZ
        hit LOOKUP 1
        ok > Parse _ COPY t FROM STDIN | Run _ | Sync | Raw d 4%09four%0A | Raw c | Sync | Query LOOKUP 1 => 12nGCZTDCZ
        ok COPY t FROM STDIN; LOOKUP 2; COPY t FROM STDIN => G
        ok > Raw c => CTDCG
        ok > Raw d 5%09five%0A | Raw c => CZ
        ok COPY t FROM STDIN => G
        fails 57014 > Raw d 6%09six%0A | Raw f changed my mind%00 => EZ
        # The data that follows an error is ignored.
        ok > Parse _ COPY t FROM STDIN | Run _ | Sync => 12nG
        fails 22P02 > Raw d x%09y%0A => E
        ok > Raw d 7%09seven%0A | Raw c | Sync => Z
        fails 42P01 > Parse _ COPY missing FROM STDIN | Run _ | Sync
        hit LOOKUP 1
        ok COPY t TO STDOUT

        # With this setting the proxy cannot read a statement that has a backslash.
        ok CREATE TEMP TABLE t (a int, b text); SET standard_conforming_strings = off
        ok > Parse _ COPY t FROM STDIN (DELIMITER E'\t') | Run _ | Sync => 12nG
        ok > Raw d 1%09one%0A | Raw c | Sync => CZ
        hit LOOKUP 1
        ok COPY t TO STDOUT";
    let mut world = World::shop();
    play(&mut world, script);

    let orders = "SELECT id, note FROM orders WHERE customer_id = 1 ORDER BY id";
    assert_eq!(world.hit(orders).rows().len(), 3);
    let mut loader = world.proxy.client();
    loader.send(&query("COPY orders (id, customer_id, note) FROM STDIN"));
    loader.send(&[message(b'd', &[b"19\t1\tcopied\n"]), message(b'c', &[])].concat());
    assert_eq!(loader.read_until(b"Z").tags(), "GCZ");
    assert_eq!(world.hit(orders).rows()[3], ["19", "copied"]);
}
