//! Conversations in the extended protocol, part of which the proxy answers and part the backend.

use super::script::play;
use crate::harness::World;

#[test]
fn statements_are_reused_closed_and_deallocated() {
    let script = "
        # The backend learns of a statement when it first has to run it.
        local > Parse a LOOKUP $1 | Describe statement a | Sync
        local > Run a 1 | Run a 2 | Sync
        ok > Run a NULL | Sync
        fails 22P02 > Run a x | Sync
        fails 08P01 > Run a | Sync
        fails 08P01 > Run a 1 2 | Sync
        fails 42P05 > Parse a SELECT 1 | Sync
        local > Run a 1 | Sync
        local > Close statement a | Close statement never | Sync
        fails 26000 > Run a 1 | Sync
        local > Parse a ORDERS $1 ORDER BY id | Run a 1 | Sync
        ok EXECUTE a(2)
        ok SELECT name, statement, parameter_types FROM pg_prepared_statements

        local > Parse a LOOKUP $1 | Parse b LOOKUP $1 | Sync
        ok DEALLOCATE a
        fails 26000 > Run a 1 | Sync
        local > Run b 1 | Sync
        ok DEALLOCATE ALL
        fails 26000 > Run b 1 | Sync
        local > Parse b LOOKUP $1 | Sync
        ok DISCARD ALL
        fails 26000 > Describe statement b | Sync

        # SQL's PREPARE shares the names.
        ok PREPARE a(int) AS SELECT $1 + 1
        fails 42P05 > Parse a LOOKUP $1 | Sync
        ok > Run a 1 | Sync
        ok > Close statement a | Sync
        fails 26000 EXECUTE a(1)

        local > Parse a LOOKUP $1 | Sync
        fails 42P05 PREPARE a AS SELECT 1
        ok DO $$BEGIN EXECUTE 'DEALLOCATE a'; END$$
        fails 26000 > Run a 1 | Sync

        # The unnamed statement lasts until the next Parse or simple query, whoever answers that.
        ok > Parse _ SELECT 'old' | Sync
        local > Parse _ LOOKUP $1 | Sync
        ok > Run _ 999999 | Sync
        local LOOKUP 1
        fails 26000 > Run _ 1 | Sync
        local > Parse _ LOOKUP $1 | Sync
        fails 42601 > Parse _ SELEC | Sync
        fails 26000 > Run _ 1 | Sync

        # Declared types, and binary values.
        hit > ParseTyped _ 20 LOOKUP $1 | Describe statement _ | BindBinary _ _ %00%00%00%00%00%00%00%01 | Execute _ | Sync
        hit > ParseTyped _ 21 ORDERS $1 ORDER BY id | BindBinary _ _ %00%02 | Describe portal _ | Execute _ | Sync
        hit > ParseTyped _ 0 LOOKUP $1 | Describe statement _ | Run _ 2 | Sync
        hit > ParseTyped _ 705 LOOKUP $1 | Describe statement _ | Run _ 2 | Sync
        ok > ParseTyped _ 1700 LOOKUP $1 | Run _ 1.0 | Run _ 1.5 | Sync
        fails 42883 > ParseTyped _ 25 LOOKUP $1 | Run _ 1 | Sync
        fails 22003 > ParseTyped _ 21 LOOKUP $1 | Run _ 65537 | Sync
        fails 22P03 > Parse _ LOOKUP $1 | BindBinary _ _ %00%00%00%01%00 | Execute _ | Sync
        fails 08P01 > Parse _ LOOKUP $1 | BindBinary _ _ %00%01 | Execute _ | Sync
        fails 08P01 > ParseTyped _ 23 LOOKUP 1 | Run _ | Sync
        fails 42P02 LOOKUP $1

        # A statement keeps its result type.
        hit > Close statement a | Parse a SELECT * FROM customer WHERE id = $1 | Run a 1 | Sync
        ok SELECT 2
        admin ALTER TABLE customer ADD extra int
        hit > Parse _ SELECT * FROM customer WHERE id = $1 | Run _ 1 | Sync
        fails 0A000 > Run a 1 | Sync
        fails 0A000 > Run a 1 | Sync";
    play(&mut World::shop(), script);
}

#[test]
fn flushes_row_limits_and_portals() {
    let script = "
        local > Parse a LOOKUP $1 | Describe statement a | Flush => 1tT
        local > Bind _ a 1 | Execute _ | Sync

        ok > Parse _ LOOKUP $1 | Bind _ _ 1 | Flush => 12
        ok > Execute _ | Flush => DC
        ok > Execute _ | Flush => C
        ok > Sync
        hit > Run _ 1 | Sync

        local > Parse a LOOKUP $1 | Flush => 1
        fails 25001 BEGIN ISOLATION LEVEL SERIALIZABLE

        # A simple query may follow without a Sync.
        ok > Parse a LOOKUP $1 | Flush => 1
        ok LOOKUP 1
        ok > Run a 2 | Query LOOKUP 3
        hit > Run a 1 | Sync

        fails 22012 > Parse _ SELECT 1 / 0 | Run _ | Flush => 1E
        ok > Parse a LOOKUP $1 | Run a 1 | Flush | Query LOOKUP 1 | Sync => Z
        fails 26000 > Run a 1 | Sync

        # Customer 1 has three orders.
        local > Parse a ORDERS $1 ORDER BY id | Bind _ a 1 | Execute _ 2 | Sync
        fails 34000 > Execute _ | Sync
        local > Bind _ a 1 | Execute _ 3 | Sync
        local > Bind p a 1 | Execute p 4 | Sync
        ok > Bind _ a 1 | Execute _ 2 | Execute _ 2 | Execute _ 2 | Sync
        ok > Bind p a 1 | Bind q a 2 | Execute q 1 | Execute p 1 | Execute q | Sync
        fails 42P03 > Bind p a 1 | Execute p | Bind p a 1 | Sync
        fails 34000 > Bind p a 1 | Close portal p | Execute p | Sync
        ok > Bind _ a 1 | Execute _ 1 | Flush => 2Ds
        ok > Execute _ 5 | Sync

        # In a transaction a portal outlives its batch.
        local > Parse a ORDERS $1 ORDER BY id | Sync | Query BEGIN
        ok > Bind p a 1 | Execute p 1 | Sync
        local > Run a 2 | Sync
        ok > Execute p 1 | Sync
        ok > Describe portal _ | Execute _ | Sync
        ok FETCH p
        ok COMMIT
        fails 34000 > Execute p | Sync

        # An empty query leaves the unnamed portal alone.
        local > Query BEGIN | Parse _ LOOKUP $1 | Run _ 1 | Sync
        ok > Query ; | Execute _ | Sync

        # A hit drops it, whatever becomes of the next Bind.
        ok > Query BEGIN | Parse _ SHOW search_path | Run _ | Sync
        hit LOOKUP 1
        fails 26000 > Bind _ missing | Sync | Describe portal _ | Sync

        # The description that admits a shape does not change the client's error.
        ok > Parse a SELECT credit, 'new' FROM customer WHERE id = $1 | Sync | Query BEGIN
        fails 26000 > Describe statement missing | Sync | Run a 1 | Sync";
    play(&mut World::shop(), script);
}

#[test]
fn pipelines_errors_and_transactions() {
    let script = "
        local > Parse a LOOKUP $1 | Sync | Run a 1 | Sync | Query LOOKUP 2 | Run a 3 | Sync | Sync
        ok > Run a 1 | Sync | Query SELECT pg_sleep(0.02) | Run a 2 | Sync | Query TABLE visit | Query LOOKUP 3

        # An error skips the rest of its batch, and no more.
        fails 22012 > Parse a LOOKUP $1 | Run a 1 | Parse _ SELECT 1 / 0 | Run _ | Parse b LOOKUP $1 | Close statement a | Sync | Run a 2 | Sync | Run b 2 | Sync
        local > Run a 1 | Sync
        fails 26000 > Run b 1 | Sync
        fails 42P05 > Parse a ORDERS $1 | Sync | Run a 1 | Sync

        # A batch is one transaction: it sees its own write, and an error takes that back.
        fails 22012 > Parse _ UPDATE customer SET name = 'new' WHERE id = 1 | Run _ | Parse _ LOOKUP $1 | Run _ 1 | Parse _ SELECT 1 / 0 | Run _ | Sync
        hit LOOKUP 1

        local > Query BEGIN | Query LOOKUP 1 | Query COMMIT
        local > Parse _ BEGIN | Run _ | Parse _ LOOKUP $1 | Run _ 1 | Sync
        local > Parse _ ROLLBACK | Run _ | Sync
        ok COMMIT

        local BEGIN
        local LOOKUP 1
        fails 25001 SET TRANSACTION ISOLATION LEVEL SERIALIZABLE
        fails 25P02 LOOKUP 1
        fails 25P02 > Parse _ LOOKUP $1 | Run _ 1 | Sync
        ok COMMIT
        hit LOOKUP 1

        local BEGIN READ ONLY
        local LOOKUP 1
        ok SAVEPOINT s
        fails 25006 DELETE FROM visit
        ok ROLLBACK TO s
        ok LOOKUP 1
        ok COMMIT AND CHAIN
        ok SHOW transaction_read_only

        local BEGIN
        ok SET TRANSACTION ISOLATION LEVEL REPEATABLE READ
        relayed LOOKUP 1

        ok SET default_transaction_isolation = serializable
        relayed LOOKUP 1
        relayed > Query BEGIN | Query LOOKUP 1 | Query COMMIT
        relayed > Parse _ LOOKUP $1 | Run _ 1 | Run _ 2 | Sync
        hit > Query BEGIN ISOLATION LEVEL READ COMMITTED | Query LOOKUP 1 | Query COMMIT";
    play(&mut World::shop(), script);
}
