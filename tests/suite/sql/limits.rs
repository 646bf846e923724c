//! A statement beyond the limits of the analysis is relayed, and the proxy lives on.

use super::script::run;
use crate::harness::World;

#[test]
fn statements_hit_up_to_the_limits_and_are_relayed_beyond() {
    let mut world = World::shop();
    let lookup = |value: String| format!("SELECT {value} FROM customer WHERE id = 1");
    let nest = |open: &str, close: &str, depth| {
        lookup(format!("{}credit{}", open.repeat(depth), close.repeat(depth)))
    };
    let list = |count| {
        let values: Vec<_> = (1..=count).map(|value: u32| value.to_string()).collect();
        format!("SELECT id FROM customer WHERE id IN ({}) ORDER BY 1", values.join(","))
    };
    let large = "  => it is too large to analyse";
    let script = [
        format!("hit {}", nest("abs(", ")", 40)),
        format!("hit {}", nest("(SELECT ", ")", 25)),
        format!("hit {}", nest("", " + 1", 100)),
        format!("hit {}", list(1000)),
        format!("relay {}{large}", nest("abs(", ")", 200)),
        format!("relay {}{large}", nest("(SELECT ", ")", 200)),
        format!("relay {}{large}", nest("", " + 1", 1000)),
        format!("relay {}  => cannot be used as a key", list(1001)),
        format!("relay {}{large}", list(10_001)),
        format!("error {}", nest("(", ")", 20_000)),
    ];
    run(&mut world, &script.join("\n"));
    let long = format!("{} /* {} */", lookup("credit".into()), "x".repeat(3 << 20));
    world.hit(&lookup("credit".into()));
    let (cached, direct, spared) = world.compare(|client| client.query(&long));
    assert_eq!((cached, spared), (direct, false));
}
