//! Kept replies: reads that the store cannot answer get the backend's last reply, until that may have changed.
//!
//! The order in which sessions may see them is checked in `history/`.

mod definitions;
mod endings;
mod outdated;
mod protocol;
mod statements;
mod undone;
mod upkeep;

use crate::harness::{Backend, Client, Proxy, Reply, World};

/// `topic` is cached by value, `post` and `event` are watched, and `draft` is in no group.
const FORUM: &str = "
    CREATE TABLE topic (id int PRIMARY KEY, parent int, title text UNIQUE);
    CREATE TABLE post (id int PRIMARY KEY, topic_id int, author text, body text, at timestamptz);
    CREATE TABLE event (id int PRIMARY KEY, kind text) PARTITION BY RANGE (id);
    CREATE TABLE event_low PARTITION OF event FOR VALUES FROM (0) TO (100);
    CREATE TABLE event_high PARTITION OF event FOR VALUES FROM (100) TO (200);
    CREATE TABLE draft (id int PRIMARY KEY, body text);
    CREATE VIEW busy AS SELECT topic_id, count(*) AS posts FROM post GROUP BY topic_id;
    INSERT INTO topic SELECT i, nullif(i / 2, 0), 'topic ' || i FROM generate_series(1, 9) i;
    INSERT INTO post SELECT i, i % 3 + 1, (ARRAY['app', 'guest'])[i % 2 + 1],
        (ARRAY['running dogs', 'a dog runs', 'the cat'])[i % 3 + 1],
        timestamptz '2024-03-01 12:00Z' + i * interval '1 day' FROM generate_series(1, 12) i;
    INSERT INTO event VALUES (1, 'login'), (101, 'logout');
    INSERT INTO draft VALUES (1, 'soon');";

const GROUP: &str = "[[group]]\nfill = ['topic.id']\nwatch = ['post', 'event']";

const NEWEST: &str = "SELECT id, author, at FROM post ORDER BY at DESC LIMIT 3";

fn forum() -> World {
    forum_with("")
}

/// `settings` are lines for the top of the configuration file.
fn forum_with(settings: &str) -> World {
    let backend = Backend::start(FORUM);
    backend.superuser().run("CREATE ROLE guest LOGIN; GRANT SELECT ON post TO guest");
    World::of(Proxy::start(&backend.url(), &format!("{settings}\n{GROUP}")), backend)
}

impl World {
    /// Repeats a conversation until the backend is spared, and checks that a kept reply did that.
    #[track_caller]
    fn kept_with(&mut self, what: &str, talk: impl Fn(&mut Client) -> Reply) -> Reply {
        let before = self.proxy.count("kept_hits");
        let reply = self.hit_with(what, talk);
        assert!(self.proxy.count("kept_hits") > before, "no kept reply for {what}");
        reply
    }

    #[track_caller]
    fn kept(&mut self, sql: &str) -> Reply {
        self.kept_with(sql, |client| client.query(sql))
    }

    /// Checks that the backend gives its own reply to a conversation, however often that is repeated.
    #[track_caller]
    fn never_kept(&mut self, talk: impl Fn(&mut Client) -> Reply) -> Reply {
        let before = self.proxy.count("kept_hits");
        let replies = [(); 3].map(|()| {
            self.proxy.catch_up(&self.backend);
            let (cached, direct, _) = self.compare(&talk);
            assert_eq!(cached, direct);
            cached
        });
        assert_eq!(self.proxy.count("kept_hits"), before, "{replies:?}");
        let [.., last] = replies;
        last
    }
}
