//! The configuration as people save it.

use crate::harness::backend::open_folder;
use crate::harness::proxy::accache;
use crate::harness::{Backend, SHOP, SHOP_GROUP};

#[test]
fn every_way_to_save_a_file_gives_the_same_result_or_names_the_cause() {
    let (backend, folder) = (Backend::start(SHOP), open_folder());
    let check = |bytes: &[u8]| {
        std::fs::write(folder.path().join("accache.toml"), bytes).unwrap();
        let output = accache(folder.path()).arg("check").output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let clean =
        format!("backend = {:?} # café\n[store]\nmax_size = '8MB'\n{SHOP_GROUP}\n", backend.url());
    let expected = check(clean.as_bytes());
    assert!(expected.contains("is valid"), "{expected}");
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into_bytes(),
        clean.replace("customer.id", "Customer.ID").replace("line.", "PUBLIC.LINE.").into(),
        clean.replace(" -> ", "->").into(),
        clean.replace(" -> ", "  ->\t").into(),
        clean.replace("8MB", "8 mb").into(),
        Vec::from(clean.trim_end()),
    ] {
        assert_eq!(check(&bytes), expected, "{}", bytes.escape_ascii());
    }
    let latin1: Vec<_> = clean.chars().map(|character| character as u8).collect();
    for (bytes, cause) in [
        (latin1, "line 1 is not UTF-8"),
        (clean.replace("8MB", "8 parsecs").into(), "write a size such as"),
        (clean.replace("max_size", "Max_Size").into(), "did you mean max_size?"),
    ] {
        assert!(check(&bytes).contains(cause), "{cause}: {}", check(&bytes));
    }
}
