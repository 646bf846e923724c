//! Every setting that a session can change is given to the store, known to be harmless, or relayed.

use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, assert_has};

const LOOKUP: &str = "SELECT * FROM orders WHERE customer_id = 1 ORDER BY id";

/// For each setting that takes a truth value, a number or a choice: another value than it has.
const CHANGES: &str = "
    SELECT name, CASE vartype
        WHEN 'bool' THEN (NOT setting::bool)::text
        WHEN 'enum' THEN (SELECT min(choice) FROM unnest(enumvals) choice WHERE choice <> setting)
        ELSE least(greatest(setting::numeric * 2, 100000), max_val::numeric)::text END
    FROM pg_settings WHERE context IN ('user', 'superuser') AND vartype <> 'string' ORDER BY 1";

/// These can change or refuse a result.
const RELAYED: [&str; 7] = [
    "composite_type_mismatch",
    "gin_fuzzy_search_limit",
    "ignore_checksum_failure",
    "zero_damaged_pages",
    "temp_file_limit",
    "client_min_messages",
    "default_transaction_isolation",
];

#[test]
fn only_the_settings_that_can_matter_end_the_hits() {
    let mut world = World::shop();
    world.hit(LOOKUP);
    (world.cached, world.direct) = (world.proxy.admin(), world.backend.superuser());
    let mut tried = 0;
    for row in world.direct.run(CHANGES) {
        let (name, set) = (&row[0], format!("SET {} = '{}'", row[0], row[1]));
        // Some need a library or a transaction, or have one value only. The last two make every
        // query slow, and blind the count of statements.
        if ["debug_discard_caches", "compute_query_id"].contains(&&**name)
            || world.direct.query(&set).error().is_some()
        {
            continue;
        }
        world.cached.run(&set);
        let route = world.explain(LOOKUP).join("; ");
        let is_relayed = route.contains("backend") && !route.contains("has not yet run");
        assert_eq!(is_relayed, RELAYED.contains(&&**name), "{set}: {route}");
        // The log's messages have the time of day in them.
        if name != "client_min_messages" {
            (0..2).for_each(|_| world.both(LOOKUP));
        }
        for client in [&mut world.cached, &mut world.direct] {
            client.run("RESET ALL");
        }
        tried += 1;
    }
    assert!(tried > 100, "only {tried} settings were tried");
}

#[test]
fn a_setting_that_is_on_no_list_counts_as_one_that_changes_results() {
    let backend = Backend::start(SHOP);
    backend.superuser().run("ALTER DATABASE db SET gin_fuzzy_search_limit = 5");
    let mut world = World::of(Proxy::start(&backend.url(), SHOP_GROUP), backend);
    let complaint = "the setting gin_fuzzy_search_limit may change the result";
    assert_eq!(world.relayed(LOOKUP), complaint);
    assert_has(&world.proxy.check(), &[complaint]);
    assert_has(&world.proxy.uncached(), &["a session with gin_fuzzy_search_limit set"]);
    world.both("SET gin_fuzzy_search_limit = 0; SET app.tenant = 7");
    world.hit(LOOKUP);

    // A trigger's `SET` outlasts the write that fired it.
    world.write(
        "CREATE FUNCTION limits() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET gin_fuzzy_search_limit = 1; RETURN NULL; END';
         CREATE TRIGGER limits AFTER UPDATE ON visit EXECUTE FUNCTION limits()",
    );
    world.hit(LOOKUP);
    world.both("UPDATE visit SET page = ''");
    assert_eq!(world.relayed(LOOKUP), complaint);

    let vouched = format!("harmless_settings = ['gin_*']\nname = 'other'\n{SHOP_GROUP}");
    let proxy = Proxy::start(&world.backend.url(), &vouched);
    world.cached = proxy.client();
    world.hit(LOOKUP);
}
