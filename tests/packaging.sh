#!/usr/bin/env bash
# Installs accache from its package and from a git URL, and runs each outside the checkout.
# The package holds the working tree, and the git URL gives the last commit.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scripts/install.sh postgres curl docker-compose
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}
unset ACCACHE_BACKEND

work=$(mktemp -d)
chmod 755 "$work"
running=()
stop() {
  for pid in ${running[@]+"${running[@]}"}; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" || true
  done
  running=()
}
trap 'stop; rm -rf "$work"' EXIT

# Prints the first match of a pattern in a file, once there is one.
await() {
  for _ in $(seq 1200); do
    grep -m1 -oE "$2" "$1" && return
    sleep 0.1
  done
  echo "error: no $2 in $1: $(cat "$1")" >&2
  return 1
}

# The tour, and then init, check, serve and uninstall with the demo's database for a backend.
exercise() {
  local accache=$work/$1/bin/accache direct proxied monitor expected
  local sql='SELECT title FROM film WHERE director_id = 7 ORDER BY id'
  mkdir "$work/$1/run"
  cd "$work/$1/run"
  "$accache" demo --tour >tour.log
  grep -q '=> hit' tour.log

  "$accache" demo >demo.log 2>&1 &
  running=("$!")
  await demo.log 'dashboard is at http' >/dev/null
  direct=$(await demo.log 'postgres://[^ ]+ +# without' | cut -d' ' -f1)
  printf 'name = "packaged"\nlisten = "127.0.0.1:0"\nmonitor.listen = "127.0.0.1:0"\n' >accache.toml
  "$accache" init "$direct" >>accache.toml
  "$accache" check >/dev/null
  "$accache" serve 2>serve.log &
  running=("$!" "${running[@]}")
  proxied=postgres://demo@$(await serve.log 'listening on [0-9.:]+' | cut -d' ' -f3)/films
  monitor=$(await serve.log 'http://[0-9.:]+')
  expected=$(psql -XAtc "$sql" "$direct")
  for attempt in $(seq 600); do
    [ "$(psql -XAt -c "$sql" -c "$sql" "$proxied")" = "$expected"$'\n'"$expected" ]
    grep -q '^hits|[1-9]' <<<"$(psql -XAtc 'SHOW CACHE STATUS' "$proxied")" && break
    [ "$attempt" != 600 ] || { echo "error: no hit: $(cat serve.log)" >&2; exit 1; }
    sleep 0.1
  done
  [[ $(curl --noproxy '*' -fsS "$monitor/") == *'Constraint graph'* ]]
  kill "${running[0]}"
  wait "${running[0]}"
  running=("${running[1]}")
  [[ $("$accache" uninstall) == *'removed publication packaged'* ]]
  stop
  cd "$checkout"
  echo "ok: installed from $1"
}

docker-compose config --quiet
echo "ok: docker-compose.yml"

cargo package --locked --allow-dirty --no-verify
package=$(cargo pkgid | sed 's/.*[#@]//; s/^/pg-accache-/')
tar -xzf "$CARGO_TARGET_DIR/package/$package.crate" -C "$work"
cargo install --locked --debug --path "$work/$package" --root "$work/package"
rm -r "${work:?}/$package"
exercise package

cargo install --locked --debug --git "file://$checkout" --rev "$(git rev-parse HEAD)" --root "$work/git" pg-accache
exercise git
