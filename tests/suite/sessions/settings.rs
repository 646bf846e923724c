//! A hit follows the session's settings, however they were changed.

use super::script::play;
use crate::harness::proxy::is_pooled;
use crate::harness::{SHOP, SHOP_GROUP, World};

const SCHEMA: &str = "
    CREATE SCHEMA other;
    CREATE TABLE other.customer AS SELECT id, 'other' AS name FROM customer;
    CREATE TABLE log (n int);
    CREATE FUNCTION digits() RETURNS int LANGUAGE plpgsql AS 'BEGIN SET extra_float_digits = -5; RETURN 1; END';
    CREATE FUNCTION tamper() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET extra_float_digits = -5; RETURN NULL; END';
    CREATE FUNCTION shadow() RETURNS void LANGUAGE sql AS $$CREATE TEMP TABLE customer AS SELECT 1 AS id, 'temporary' AS name$$;
    CREATE CONSTRAINT TRIGGER tamper AFTER INSERT ON log INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tamper();
    CREATE VIEW tampering AS SELECT digits();
    CREATE DOMAIN checked AS int CHECK (digits() = 1);";

fn world() -> World {
    World::new(&format!("{SHOP}{SCHEMA}"), SHOP_GROUP)
}

/// The backend does not report `extra_float_digits`, so the proxy has to think of asking for it.
#[test]
fn a_setting_is_followed_however_it_was_changed() {
    let ways = [
        "ok SET extra_float_digits = -5",
        "ok > Parse _ SET extra_float_digits = -5 | Run _ | Sync",
        "ok SELECT 1; SET extra_float_digits = -5; SELECT 2",
        "ok SELECT set_config('extra_float_digits', '-5', false)",
        "ok SELECT set_config('extra_float_digits', '-5', false) FROM customer WHERE id = 1",
        "ok UPDATE pg_settings SET setting = '-5' WHERE name = 'extra_float_digits'",
        "ok SELECT digits()",
        "ok TABLE tampering",
        "ok SELECT 1::checked",
        "ok DO 'BEGIN PERFORM digits(); END'",
        "ok INSERT INTO log VALUES (1)",
        "ok PREPARE p AS SELECT digits()\nhit THIRD\nok EXECUTE p",
        "ok BEGIN; DECLARE c CURSOR FOR SELECT digits()\nok THIRD\nok FETCH c\nok THIRD\nok COMMIT",
        // A `FunctionCall` of `set_config`.
        "ok > Raw F %00%00%08%1E%00%00%00%03%00%00%00%12extra_float_digits%00%00%00%02-5%00%00%00%01f%00%00",
        "ok > Query SET extra_float_digits = -5 | Query THIRD",
        "ok > Parse _ SET LOCAL extra_float_digits = -5 | Run _ | Parse _ THIRD | Run _ | Sync",
        "ok BEGIN\nok SET LOCAL extra_float_digits = -5\nhit THIRD\nok COMMIT",
        "ok BEGIN\nok SET extra_float_digits = -5\nhit THIRD\nok ROLLBACK",
        "ok BEGIN\nok SET extra_float_digits = -5\nhit THIRD\nfails 22012 SELECT 1 / 0\nok COMMIT",
        "ok BEGIN; SAVEPOINT s\nok SET extra_float_digits = -5\nhit THIRD\nok ROLLBACK TO s",
        "ok BEGIN\nok SET LOCAL extra_float_digits = -5\nhit THIRD\nok COMMIT AND CHAIN",
        "fails 22012 SET extra_float_digits = -5; SELECT 1 / 0",
        "ok SET extra_float_digits = -5\nhit THIRD\nok RESET extra_float_digits",
        "ok SET extra_float_digits = -5\nhit THIRD\nok RESET ALL",
        "ok SET extra_float_digits = -5\nhit THIRD\nok DISCARD ALL",
        "login app extra_float_digits=-5",
        "login app options=-cextra_float_digits=-5",
        "admin ALTER ROLE app SET extra_float_digits = -5\nlogin app\nadmin ALTER ROLE app RESET ALL",
        "admin ALTER DATABASE db SET extra_float_digits = -5\nlogin app\nadmin ALTER DATABASE db RESET ALL",
        "admin ALTER SYSTEM SET extra_float_digits = -5\nbackend SELECT pg_reload_conf(), pg_sleep(1)",
    ];
    // A pooled client follows a later change of its role's defaults, and a direct one does not.
    let ways = ways.iter().map(|way| match way.split_once("\nadmin ALTER") {
        Some((start, reset)) if is_pooled() => {
            format!("{start}\nhit THIRD\nadmin ALTER{reset}\nlogin app")
        }
        _ => (*way).into(),
    });
    let script =
        ways.map(|way| format!("hit THIRD\n{way}\nhit THIRD")).collect::<Vec<_>>().join("\n\n");
    let third = "SELECT credit / 3::float8 FROM customer WHERE id = 1";
    play(&mut world(), &script.replace("THIRD", third));
}

#[test]
fn each_setting_that_shapes_an_answer_is_followed() {
    let script = r"
        hit ORDERS 1 ORDER BY id
        ok SET TimeZone = 'Asia/Tokyo'
        hit ORDERS 1 ORDER BY id
        hit SELECT date_trunc('day', placed) FROM orders WHERE customer_id = 1 AND placed > '2024-03-11 09:00' ORDER BY 1
        ok SET TIME ZONE INTERVAL '-03:30' HOUR TO MINUTE
        hit SELECT date_trunc('day', placed) FROM orders WHERE customer_id = 1 AND placed > '2024-03-11 09:00' ORDER BY 1
        ok SET DateStyle = 'German, DMY'
        hit ORDERS 1 AND placed > '12/03/2024' ORDER BY id
        ok SET DateStyle = 'SQL, MDY'
        hit ORDERS 1 AND placed > '12/03/2024' ORDER BY id

        hit SELECT credit * interval '25 hours', name::bytea FROM customer WHERE id = 1
        ok SET IntervalStyle = iso_8601; SET bytea_output = escape
        hit SELECT credit * interval '25 hours', name::bytea FROM customer WHERE id = 1

        hit SELECT 'a\tb', name FROM customer WHERE id = 1
        ok SET standard_conforming_strings = off
        relayed SELECT 'a\tb', name FROM customer WHERE id = 1
        hit LOOKUP 1

        ok SET search_path = other, public
        relayed LOOKUP 1
        hit SELECT name FROM public.customer WHERE id = 1
        ok SET search_path = ''
        fails 42P01 LOOKUP 1

        # A prepared statement keeps what its text meant when it was parsed.
        hit > Close statement a | Parse a ORDERS $1 AND placed > '2024-03-11 02:00' ORDER BY id | Run a 1 | Sync
        ok SET TimeZone = 'Asia/Tokyo'
        hit > Parse _ ORDERS $1 AND placed > '2024-03-11 02:00' ORDER BY id | Run _ 1 | Sync
        ok > Run a 1 | Sync
        ok > Run a 1 | Sync

        ok > Parse tokyo SET TimeZone = 'Asia/Tokyo' | Sync
        local > Parse _ ORDERS $1 AND placed > '2024-03-11 02:00' ORDER BY id | Sync
        ok > Run tokyo | Run _ 1 | Sync

        hit > Close statement a | Parse a SELECT note = NULL FROM orders WHERE customer_id = $1 | Run a 1 | Sync
        ok SET transform_null_equals = on
        hit > Parse _ SELECT note = NULL FROM orders WHERE customer_id = $1 | Run _ 1 | Sync
        ok > Run a 1 | Sync
        ok > Run a 1 | Sync

        ok > Parse _ SET transform_null_equals = on | Run _ | Sync | Parse _ SELECT 1 | Parse a SELECT note = NULL FROM orders WHERE customer_id = $1 | Sync
        ok RESET transform_null_equals
        ok > Run a 1 | Sync
        ok > Run a 1 | Sync

        # But its tables are looked up again.
        hit > Close statement a | Parse a LOOKUP $1 | Run a 1 | Sync
        ok SET search_path = other, public
        relayed > Run a 1 | Sync
        ok RESET search_path
        hit > Run a 1 | Sync

        ok SET accache.consistency = off
        relayed LOOKUP 1
        ok RESET accache.consistency
        hit LOOKUP 1";
    play(&mut world(), script);
}

#[test]
fn temporary_objects_shadow_cached_tables() {
    let script = "
        hit LOOKUP 1
        ok CREATE TEMP TABLE unrelated (a int)
        hit LOOKUP 1
        ok CREATE TEMP TABLE customer AS SELECT 1 AS id, 'temporary' AS name
        relayed > Parse _ LOOKUP $1 | Bind _ _ 1 | Execute _ | Sync
        hit ORDERS 1 ORDER BY id
        ok ALTER TABLE customer RENAME TO renamed
        hit LOOKUP 1
        ok CREATE TEMP VIEW customer AS TABLE renamed
        relayed > Parse _ LOOKUP $1 | Bind _ _ 1 | Execute _ | Sync
        ok DISCARD TEMP
        hit LOOKUP 1

        hit LOOKUP 1
        ok SELECT shadow()
        relayed > Parse _ LOOKUP $1 | Bind _ _ 1 | Execute _ | Sync

        hit LOOKUP 1
        ok SELECT 1 AS id, 'temporary' AS name INTO TEMP customer
        relayed > Parse _ LOOKUP $1 | Bind _ _ 1 | Execute _ | Sync

        ok BEGIN; CREATE TEMP TABLE customer (id int, name text) ON COMMIT DROP
        relayed > Parse _ LOOKUP $1 | Bind _ _ 1 | Execute _ | Sync
        ok COMMIT
        hit LOOKUP 1";
    play(&mut world(), script);
}
