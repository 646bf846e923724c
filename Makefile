# `make demo` and `make test` need only Rust: they install PostgreSQL if it is missing.

.PHONY: demo test lint postgres test-drivers test-versions test-history test-mutants \
	test-simulation test-differential bench

demo: postgres
	cargo run --release --locked -- demo

test: postgres
	cargo test --locked

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck -x

postgres:
	@scripts/install.sh postgres

# Drivers and ORMs with their default settings.
test-drivers: postgres
	tests/drivers/run.sh

# The tests again with PostgreSQL 18, and with a store of another version than the backend.
test-versions: postgres
	tests/versions.sh

# The long forms of the history checker, the simulation and the differential test.
test-history: postgres
	ACCACHE_TEST_SECONDS=600 cargo test --locked --release --test suite history:: -- --nocapture

test-simulation:
	ACCACHE_TEST_RUNS=1000000 cargo test --locked --release --bin accache simulation -- --nocapture

test-differential: postgres
	ACCACHE_TEST_QUERIES=200000 cargo test --locked --release --test suite differential:: -- --nocapture

# Shows that the history checker fails when the replay step or the fence is taken out.
test-mutants: postgres
	tests/mutants/run.sh

bench: postgres
	@scripts/install.sh pgbouncer pgpool
	cargo build --locked --release
	bench/compare.sh
