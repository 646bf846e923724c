#!/usr/bin/env bash
# Installs the drivers and ORMs, lints the programs that use them, and runs tests/suite/sessions/drivers.rs.
# ACCACHE_TEST_POOL=1 runs them through the pool.
set -euo pipefail
cd "$(dirname "$0")"

../../scripts/install.sh postgres python3 node npm javac
python3 -c 'import ensurepip' 2>/dev/null || ../../scripts/install.sh python3-venv
export CLASSPATH=${JDBC_JAR:-/usr/share/java/postgresql.jar}
[ -f "$CLASSPATH" ] || ../../scripts/install.sh libpostgresql-jdbc-java

venv=$PWD/../../target/drivers/venv
[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
export PATH=$venv/bin:$PATH
pip install --quiet --disable-pip-version-check --requirement requirements.txt
npm ci --silent --no-audit --no-fund

ruff check .
ruff format --check .
npx eslint .

ACCACHE_TEST_POOL=${ACCACHE_TEST_POOL:-0} cargo test --locked --test suite sessions::drivers:: -- --include-ignored
