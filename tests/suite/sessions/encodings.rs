//! Client encodings: the same bytes can be different values, and the same value different bytes.

use super::script::play;
use crate::harness::{SHOP, SHOP_GROUP, World};

#[test]
fn replies_and_values_are_in_the_clients_encoding() {
    let schema = "
        UPDATE customer SET name = 'é' WHERE id = 2;
        UPDATE customer SET name = '表' WHERE id = 3;
        CREATE TABLE word (spelling text PRIMARY KEY, n int, größe int);
        INSERT INTO word VALUES ('é', 1), ('Ã©', 2), ('表', 3);";
    let script = "
        hit LOOKUP 2
        hit SELECT n FROM word WHERE spelling = 'é'
        hit > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        hit SELECT * FROM word WHERE spelling = 'none'
        ok SET client_encoding = LATIN1
        hit LOOKUP 2
        fails 22P05 LOOKUP 3
        hit SELECT * FROM word WHERE spelling = 'none'
        # The two bytes of é are now Ã and ©.
        relayed SELECT n FROM word WHERE spelling = 'é'
        ok > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        ok > Run _ é | Run _ %E9 | Sync
        ok > Run _ é | Sync
        ok > BindBinary _ _ é | Execute _ | Sync
        ok RESET client_encoding
        hit > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        fails 22021 > Run _ %E9 | Sync

        # In Shift JIS the second byte of 表 is a backslash.
        login app client_encoding=SJIS
        hit LOOKUP 3
        relayed SELECT n FROM word WHERE spelling = E'%95%5C'
        ok SELECT E'%95%5C'; SET search_path = ''; --'
        fails 42P01 LOOKUP 3

        login app client_encoding=SQL_ASCII
        hit LOOKUP 3

        # A statement that was parsed in another encoding.
        hit > Close statement a | Parse a SELECT n FROM word WHERE spelling = 'é' | Run a | Sync
        ok SET client_encoding = LATIN1
        ok > Run a | Parse b SELECT n FROM word WHERE spelling = 'é' | Sync
        ok SET client_encoding = UTF8
        ok > Run b | Sync
        ok > Run b | Sync";
    let config = format!("{SHOP_GROUP}\n[[group]]\nfill = [\"word.spelling\"]");
    play(&mut World::new(&format!("{SHOP}{schema}"), &config), script);
}
