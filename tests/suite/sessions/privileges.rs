//! A hit never shows what the backend would refuse.

use super::script::play;
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World};

/// `clerk` may read customers and orders, and `guest` nothing. `app` may act as either.
fn world(more: &str) -> World {
    let backend = Backend::start(SHOP);
    backend.superuser().run(&format!(
        "CREATE ROLE clerk LOGIN; CREATE ROLE guest LOGIN; GRANT clerk, guest TO app;
         GRANT SELECT ON customer, orders TO clerk; {more}"
    ));
    World::of(Proxy::start(&backend.url(), SHOP_GROUP), backend)
}

#[test]
fn tables_columns_and_roles() {
    let script = "
        login guest
        denied LOOKUP 1
        denied > Parse _ LOOKUP $1 | Run _ 1 | Sync
        hit SELECT credit FROM customer WHERE id = 1
        hit SELECT count(*) FROM customer WHERE id = 1
        denied SELECT * FROM customer WHERE id = 1
        denied SELECT credit FROM customer WHERE id = 1 AND name > 'c'
        denied SELECT to_json(c) FROM customer c WHERE id = 1
        denied SELECT credit FROM customer c JOIN orders o ON o.customer_id = c.id WHERE c.id = 1

        hit > Close statement a | Parse a LOOKUP $1 | Run a 1 | Sync
        ok SET ROLE guest
        denied LOOKUP 1
        denied > Run a 1 | Sync
        ok SET ROLE clerk
        hit > Run a 1 | Sync
        ok SELECT set_config('role', 'guest', false)
        denied > Run a 1 | Sync
        ok RESET ROLE
        hit LOOKUP 1
        fails 42501 > Query SET ROLE guest | Query LOOKUP 1 | Query RESET ROLE
        fails 42501 > Query BEGIN | Query SET LOCAL ROLE guest | Query LOOKUP 1 | Query ROLLBACK

        # A success under one role admits nothing for the role before or after it.
        ok SET ROLE guest
        denied LOOKUP 1
        ok > Query SET ROLE clerk | Query LOOKUP 1 | Query SET ROLE guest
        ok > Parse _ SET ROLE clerk | Run _ | Parse _ LOOKUP $1 | Run _ 1 | Parse _ SET ROLE guest | Run _ | Sync
        ok > Query BEGIN | Query SET LOCAL ROLE clerk | Query LOOKUP 1 | Query COMMIT
        denied LOOKUP 1
        denied > Parse _ LOOKUP $1 | Run _ 1 | Sync

        login app role=guest
        denied LOOKUP 1

        login postgres
        ok SET SESSION AUTHORIZATION guest
        denied LOOKUP 1

        # Through the proxy a change counts at once.
        login clerk
        hit LOOKUP 1
        admin REVOKE SELECT ON customer FROM clerk
        denied LOOKUP 1
        admin GRANT SELECT ON customer TO clerk
        hit LOOKUP 1
        login guest
        admin GRANT clerk TO guest
        hit LOOKUP 1
        admin REVOKE clerk FROM guest
        denied LOOKUP 1
        hit SELECT credit FROM customer WHERE id = 1
        backend REVOKE SELECT (credit) ON customer FROM guest
        denied SELECT credit FROM customer WHERE id = 1
        admin ALTER ROLE guest SUPERUSER
        hit LOOKUP 1
        backend ALTER ROLE guest NOSUPERUSER
        denied LOOKUP 1";
    play(&mut world("GRANT SELECT (id, credit) ON customer TO guest"), script);
}

/// Two cases in which the backend runs a statement although the role lacks a privilege for it.
#[test]
fn a_success_without_a_check_admits_nothing() {
    let script = "
        # The planner drops the subquery before privileges are checked.
        login guest
        ok SELECT CASE WHEN 1 = 2 THEN (LOOKUP 1) END
        ok SELECT CASE WHEN 1 = 2 THEN (LOOKUP 1) END
        denied SELECT CASE WHEN 1 = 1 THEN (LOOKUP 1) END
        ok > Parse _ SELECT CASE WHEN $1 THEN (LOOKUP 1) END | Run _ f | Sync
        denied > Run _ t | Sync
        login clerk
        hit SELECT CASE WHEN 1 = 1 THEN (LOOKUP 1) END

        # A schema is checked only when a statement is parsed.
        admin REVOKE USAGE ON SCHEMA public FROM PUBLIC; GRANT USAGE ON SCHEMA public TO app
        ok SET search_path = ''
        hit SELECT name FROM public.customer WHERE id = 1
        ok > Parse _ SELECT 1 | Parse a SELECT name FROM public.customer WHERE id = $1 | Sync
        ok SET ROLE clerk
        ok > Run a 1 | Sync
        ok > Run a 1 | Sync
        denied > Parse _ SELECT name FROM public.customer WHERE id = $1 | Run _ 1 | Sync";
    play(&mut world(""), script);
}

#[test]
fn row_security_and_views() {
    let views = "
        CREATE VIEW names AS SELECT id, name FROM customer; ALTER VIEW names OWNER TO clerk;
        GRANT SELECT ON names TO guest, app;
        CREATE POLICY first ON customer USING (id = 1)";
    let script = "
        # A view reads with its owner's privileges.
        login guest
        hit SELECT * FROM names WHERE id = 2
        denied LOOKUP 2
        admin REVOKE SELECT ON customer FROM clerk
        denied SELECT * FROM names WHERE id = 2
        admin GRANT SELECT ON customer TO clerk
        hit SELECT * FROM names WHERE id = 2
        admin ALTER VIEW names OWNER TO guest
        denied SELECT * FROM names WHERE id = 2
        admin ALTER VIEW names OWNER TO clerk

        login clerk
        hit LOOKUP 2
        admin ALTER TABLE customer ENABLE ROW LEVEL SECURITY
        relayed LOOKUP 2
        hit ORDERS 2 ORDER BY id
        ok SET row_security = off
        denied LOOKUP 2
        admin ALTER ROLE clerk BYPASSRLS
        hit LOOKUP 2
        admin ALTER ROLE clerk NOBYPASSRLS
        denied LOOKUP 2

        # The table's owner is exempt, but not through another's view, and not when it is forced.
        hit LOOKUP 2
        relayed SELECT * FROM names WHERE id = 2
        ok SET ROLE clerk
        relayed LOOKUP 2
        ok RESET ROLE
        admin ALTER TABLE customer FORCE ROW LEVEL SECURITY
        relayed LOOKUP 2";
    let mut world = world(views);
    play(&mut world, script);
    if world.backend.ask("SHOW server_version_num").as_str() >= "150000" {
        let script = "
            login guest
            admin GRANT SELECT ON names TO guest
            hit SELECT * FROM names WHERE id = 2
            admin ALTER VIEW names SET (security_invoker)
            denied SELECT * FROM names WHERE id = 2";
        world.proxy.admin().run("ALTER TABLE customer DISABLE ROW LEVEL SECURITY");
        play(&mut world, script);
    }
}
