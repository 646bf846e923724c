# `make demo` and `make test` need only Rust: they install PostgreSQL if it is missing.

.PHONY: demo test lint postgres test-drivers test-pool test-browser test-web test-packaging test-versions \
	test-history test-simulation test-differential test-memory test-mutants bench

demo: postgres
	cargo run --profile demo --locked -- demo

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

# The black-box tests and the drivers again, with the pool on in every proxy.
test-pool: postgres
	ACCACHE_TEST_POOL=1 cargo test --locked --test suite
	ACCACHE_TEST_POOL=1 tests/drivers/run.sh

test-browser: postgres
	tests/browser/run.sh

test-web: postgres
	tests/web/run.sh

test-packaging: postgres
	tests/packaging.sh

# The tests again with PostgreSQL 14 and 18, and with a store of another version than the backend.
test-versions: postgres
	tests/versions.sh

# The long forms of the history checker, the simulation, the differential test and the memory tests.
test-history: postgres
	ACCACHE_TEST_SECONDS=600 cargo test --locked --release --test suite history:: -- --nocapture

test-simulation:
	ACCACHE_TEST_RUNS=1000000 cargo test --locked --release --bin accache simulation -- --nocapture

test-differential: postgres
	ACCACHE_TEST_QUERIES=200000 cargo test --locked --release --test suite differential:: -- --nocapture

test-memory: postgres
	ACCACHE_TEST_FULL=1 ACCACHE_TEST_ROWS=5000000 \
		cargo test --locked --release --test suite bounded_memory -- --nocapture --test-threads=1

# Shows that the history checker and the differential test catch the faults that are planted for them.
test-mutants: postgres
	tests/mutants/run.sh

# SCENARIO names a file in bench/. The results go to target/bench.
SCENARIO = shop
bench: postgres
	@scripts/install.sh pgbouncer pgpool
	cargo run --locked --release -- bench bench/$(SCENARIO).toml --out target/bench
