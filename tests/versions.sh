#!/usr/bin/env bash
# Runs the black-box tests with PostgreSQL 14 and with 18 as backend and store, and then with 18
# paired each way with the installed version. Both come from conda-forge.
# Arguments choose tests, as in `tests/versions.sh hits::`.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
  echo "error: install micromamba, mamba or conda, to fetch PostgreSQL from conda-forge" >&2
  exit 1
fi
scripts/install.sh postgres

installed=$({ compgen -G '/usr/lib/postgresql/*/bin/initdb' || command -v initdb || true; } | sort -V | tail -n 1)
installed=$(dirname "${installed:?found no initdb}")

# Under root the servers run as another user, who may not be able to enter the checkout.
folder=$(mktemp -d /tmp/accache-postgres-XXXXXX)
trap 'rm -rf "$folder"' EXIT
chmod a+rx "$folder"
fetch() {
  "$conda" create --quiet --yes --prefix "$folder/$1" --override-channels --channel conda-forge \
    "postgresql=$1" "${@:2}" >/dev/null
}
fetch 14
fetch 18 pgvector
oldest=$folder/14/bin
newest=$folder/18/bin

failed=0
pair() {
  local backend=$1 store=$2
  shift 2
  echo "== backend: $("$backend/postgres" --version); store: $("$store/postgres" --version)"
  ACCACHE_TEST_BACKEND_BIN=$backend ACCACHE_PG_BIN=$store cargo test --locked --test suite -- "$@" || failed=1
}

pair "$oldest" "$oldest" "$@"
pair "$newest" "$newest" "$@"
pair "$newest" "$installed" "$@"
pair "$installed" "$newest" "$@"
exit "$failed"
