//! Seeded fuzzing of all that reads the stream's bytes, from the frame to the writer's core.

use std::sync::Arc;

use fastrand::Rng;

use super::{Layouts, Message, tag};
use crate::cache::Index;
use crate::catalog::{Encoding, Lsn, fake, oid};
use crate::group::bind_text;
use crate::store::{Datum, Tuple};
use crate::upkeep::core::{Batch, Fetched, Kind, Step};
use crate::upkeep::stream::Replication;

/// The OID of the first table of a fake catalog.
const FILM: u32 = 20000;

fn tuple(random: &mut Rng, kind: u8, out: &mut Vec<u8>) -> Tuple {
    let row: Tuple = (0..3)
        .map(|at| match random.u8(..8) {
            0 if at > 0 => Datum::Null,
            1 if at == 2 => Datum::Unchanged,
            _ if at == 2 => Datum::Text((0..3).map(|_| random.char(..)).collect::<String>().into()),
            _ => Datum::Text(random.u8(..4).to_string().into()),
        })
        .collect();
    out.extend([kind, 0, 3]);
    for datum in &row {
        match datum {
            Datum::Null | Datum::Illegible => out.push(tag::NULL),
            Datum::Unchanged => out.push(tag::UNCHANGED_TOAST),
            Datum::Text(text) => {
                out.push(tag::TEXT);
                out.extend(u32::try_from(text.len()).unwrap().to_be_bytes());
                out.extend(text.bytes());
            }
        }
    }
    row
}

/// A valid message, as bytes and as what they mean.
fn message(random: &mut Rng) -> (Vec<u8>, Message) {
    let kind = random
        .choice([
            tag::BEGIN,
            tag::COMMIT,
            tag::RELATION,
            tag::INSERT,
            tag::INSERT,
            tag::UPDATE,
            tag::UPDATE,
            tag::DELETE,
            tag::TRUNCATE,
        ])
        .unwrap();
    let (mut out, number) = (vec![kind], random.u32(..));
    let meaning = match kind {
        tag::BEGIN => {
            out.extend([0; 16].into_iter().chain(number.to_be_bytes()));
            Message::Begin { xid: number }
        }
        tag::COMMIT => {
            out.extend([0; 13].into_iter().chain(number.to_be_bytes()));
            Message::Commit { end: Lsn(number.into()) }
        }
        tag::TRUNCATE => {
            out.extend([0, 0, 0, 1, 0].into_iter().chain(FILM.to_be_bytes()));
            Message::Truncate(vec![FILM])
        }
        tag::RELATION => {
            let columns = [("id", oid::INT4), ("director", oid::INT4), ("title", oid::TEXT)];
            out.extend(FILM.to_be_bytes().iter().chain(b"public\0film\0d\0\x03"));
            for (name, oid) in columns {
                out.extend([&[0], name.as_bytes(), &[0], &oid.to_be_bytes(), &[255; 4]].concat());
            }
            Message::Relation {
                oid: FILM,
                columns: columns.map(|(name, oid)| (name.into(), oid)).into(),
            }
        }
        tag::DELETE => {
            out.extend(FILM.to_be_bytes());
            Message::Delete { oid: FILM, old: tuple(random, tag::OLD_KEY, &mut out) }
        }
        _ => {
            out.extend(FILM.to_be_bytes());
            let old = (kind == tag::UPDATE && random.bool())
                .then(|| tuple(random, tag::OLD_TUPLE, &mut out));
            Message::Put { oid: FILM, old, new: tuple(random, tag::NEW_TUPLE, &mut out) }
        }
    };
    (out, meaning)
}

fn damage(random: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let byte =
            if random.bool() { random.u8(..) } else { random.choice(*b"\0\x01\xfftnuN").unwrap() };
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            2 if at < bytes.len() => _ = bytes.remove(at),
            _ => bytes.get_mut(at).into_iter().for_each(|place| *place = byte),
        }
    }
}

#[test]
fn a_valid_message_is_read_as_written_and_no_part_of_it_is() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let (bytes, meaning) = message(&mut random);
        assert_eq!(
            format!("{:?}", Message::read(&bytes, &Encoding::Converted).unwrap()),
            format!("{meaning:?}")
        );
        assert!(
            (0..bytes.len())
                .all(|length| Message::read(&bytes[..length], &Encoding::Converted).is_err())
        );
    }
}

#[test]
fn a_damaged_stream_gives_errors_or_whole_rows_and_never_a_panic() {
    let catalog = fake::catalog("film: id, director, title text\ndirector: id");
    let groups = "[[group]]\nwhole = ['film']\nrcc = ['film.director -> director.id']";
    let graph = Arc::new(bind_text(groups, &catalog));
    let film = graph.table_of(FILM).unwrap();
    let whole = [(graph[film].whole.unwrap(), crate::catalog::Key::default())];
    let (mut index, mut layouts) = (Index::new(Arc::clone(&graph)), Layouts::default());
    layouts.rebind(&graph);
    let (mut random, mut refused, mut rows) = (Rng::with_seed(2), 0, 0);
    for number in 1..100_000 {
        let mut frame = [&b"d\0\0\0\0w"[..], &[0; 24], &message(&mut random).0].concat();
        damage(&mut random, &mut frame);
        let Ok(Replication::Data { data, .. }) = Replication::read(&frame) else { continue };
        let mut changes = Vec::new();
        match Message::read(data, &Encoding::Converted) {
            Ok(Message::Relation { oid, columns }) => layouts.announce(&graph, oid, columns),
            Ok(other) => layouts.translate(&graph, other, &mut changes),
            Err(_) => refused += 1,
        }
        let mut batch = Batch::new(number);
        let mut step = Step::new(&mut index, &mut batch);
        // The table is made complete again after each change that invalidated it, so that it
        // accepts rows.
        step.add_fill_value(&whole[0]);
        step.merge(&whole, &Fetched::new(Arc::clone(&graph), &whole, &[film]));
        for change in &changes {
            if let Kind::Put { row, .. } = &change.kind {
                assert!(row.len() == 3 && row[0].text().is_some(), "{row:?}");
                rows += 1;
            }
            step.apply(change);
        }
        step.collect();
    }
    assert!(refused > 10_000 && rows > 1000, "{refused} refused, {rows} rows");
}
