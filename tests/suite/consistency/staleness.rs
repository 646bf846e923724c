//! A stream that is late, frozen or cut stops hits within `max_staleness`, and holds up no write.

use std::time::{Duration, Instant};

use super::{CREDIT, RAISE, credit, linked, require};
use crate::harness::eventually;

const MAX_STALENESS: Duration = Duration::from_secs(1);

#[test]
fn hits_stop_within_max_staleness_and_return_with_the_stream() {
    let (mut world, link) = linked("", "", "max_staleness = '1s'");
    let mut writer = world.proxy.client();
    world.cached.run("SET accache.consistency = eventual");
    let cut = || {
        link.freeze_stream(true);
        link.cut_stream();
    };
    let faults: [(&str, &dyn Fn()); 3] = [
        ("late", &|| link.delay_stream(3 * MAX_STALENESS)),
        ("frozen", &|| link.freeze_stream(true)),
        ("cut", &cut),
    ];
    for (name, fault) in faults {
        world.hit(CREDIT);
        fault();
        world.direct.run(RAISE);
        let (written, new) = (Instant::now(), credit(&mut world.direct));
        eventually(|| {
            let age = written.elapsed();
            let seen = credit(&mut world.cached);
            assert!(seen == new || age <= MAX_STALENESS, "{name}: an answer that is {age:?} old");
            require(age > MAX_STALENESS, "max_staleness has yet to pass")
        });
        assert_ne!(world.proxy.status("state"), "serving", "{name}");
        // These return although the stream does not deliver them.
        for count in 1..=20 {
            writer.run(RAISE);
            assert_eq!(credit(&mut writer), new + count, "{name}");
        }
        link.delay_stream(Duration::ZERO);
        link.freeze_stream(false);
        world.proxy.catch_up(&world.backend);
    }
    world.hit(CREDIT);
}
