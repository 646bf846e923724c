//! Bytes that break the protocol end their own connection and no other.

use fastrand::Rng;

use crate::harness::client::{message, query, startup};
use crate::harness::extended::{
    close_statement, describe_statement, flush, parse, run_prepared, run_unnamed, sync,
};
use crate::harness::{Client, World, wait_until};

const LOOKUP: &str = "SELECT name FROM customer WHERE id = 1";
const PREPARED: &str = "SELECT name FROM customer WHERE id = $1";

fn damage(random: &mut Rng, bytes: &mut Vec<u8>) {
    let at = random.usize(..bytes.len());
    match random.u8(..5) {
        0 => bytes[at] = random.u8(..),
        1 => bytes[at] = [0, 1, 4, 0xff][random.usize(..4)],
        2 => bytes[at] ^= 1 << random.u8(..8),
        3 => bytes.insert(at, random.u8(..)),
        _ => drop(bytes.remove(at)),
    }
}

#[test]
fn malformed_messages_end_only_their_own_connection() {
    let mut world = World::shop();
    world.hit(LOOKUP);
    world.hit_with(PREPARED, |client| client.talk(&[run_unnamed(PREPARED, &["1"]), sync()]));
    for packet in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"\0\0\0\0",
        b"\0\0\0\x07abc",
        b"\x7f\xff\xff\xff",
        b"\x16\x03\x01\0\x05hello",
        b"\0\0\0\x0c\0\x03\0\0user",
        b"\0\0\0\x08\x04\xd2\x16\x2e",
    ] {
        let mut client = Client::dial(world.proxy.port).unwrap();
        client.send(packet);
        assert!(["", "E"].contains(&&*client.read_until(b"").tags()), "{}", packet.escape_ascii());
    }
    for frame in [
        b"Q\0\0\0\x03".to_vec(),
        b"Q\xff\xff\xff\xff".to_vec(),
        message(b'?', &[]),
        message(b'p', &[b"password\0"]),
        message(b'Q', &[b"no terminator"]),
        message(b'Q', &[b"SELECT 1\0more"]),
        message(b'P', &[b"name"]),
        message(b'D', &[b"Xname\0"]),
        message(b'E', &[b"\0\0"]),
        message(b'S', &[b"more"]),
    ] {
        // What came before it is answered first.
        let mut client = world.proxy.client();
        client.send(&[query("SELECT pg_sleep(0.01)"), frame.clone(), sync()].concat());
        let reply = client.read_until(b"");
        assert_eq!(reply.tags(), "TDCZE", "{}", frame.escape_ascii());
        assert!(reply.error().unwrap().starts_with("08P01"), "{reply:?}");
    }

    let valid = [
        query(LOOKUP),
        [run_unnamed(PREPARED, &["1"]), sync()].concat(),
        [parse("a", PREPARED), describe_statement("a"), flush()].concat(),
        [run_prepared("a", &["1"]), close_statement("a"), sync()].concat(),
        [run_unnamed("SHOW CACHE STATUS", &[]), sync()].concat(),
        query("BEGIN"),
        query("COPY visit TO STDOUT"),
    ];
    let mut random = Rng::with_seed(1);
    for round in 0..150 {
        let mut client = Client::dial(world.proxy.port).unwrap();
        let mut bytes: Vec<_> =
            (0..4).flat_map(|_| random.choice(&valid).unwrap().clone()).collect();
        let mut packet = startup(&[("user", "app"), ("database", "db")]);
        for _ in 0..random.u8(1..3) {
            // Not the version: the reply to a request for encryption is no message.
            if round % 10 == 0 {
                let mut parameters = packet.split_off(8);
                damage(&mut random, &mut parameters);
                packet.extend(parameters);
            } else {
                damage(&mut random, &mut bytes);
            }
        }
        client.send(&[packet, bytes].concat());
        client.finish();
    }
    world.hit(LOOKUP);
    wait_until("only the bystander and the asker are left", || world.proxy.count("clients") == 2);
}
