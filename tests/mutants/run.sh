#!/usr/bin/env bash
# Shows that the history checker can fail. Each mutant takes one safeguard out of a scratch copy of
# the source, and the checker must then report a violation. Arguments choose mutants by name.
set -euo pipefail
cd "$(dirname "$0")/../.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
tar -cf - --exclude=./target --exclude=./.git --exclude=node_modules . | tar -xf - -C "$scratch"
# With the dependencies that are built already, only the crate itself is compiled.
built=${CARGO_TARGET_DIR:-target}/debug
mkdir -p "$scratch/target/debug"
for part in .fingerprint build deps; do
  [ ! -d "$built/$part" ] || cp -Rp "$built/$part" "$scratch/target/debug"
done
export CARGO_TARGET_DIR=$scratch/target
# The tests have the program's path compiled in, and cargo would not notice that it has moved.
touch "$scratch/tests/suite/main.rs"

fail() {
  echo "error: $*" >&2
  exit 1
}

# mutant NAME FILE TEXT REPLACEMENT [TEST]
mutant() {
  local name=$1 file=$2 text=$3 replacement=$4 test=${5:-every_answer} log=$scratch/log source
  [ "$(grep -cF -- "$text" "$file")" = 1 ] ||
    fail "mutant $name no longer applies: $file must have exactly one line with: $text"
  [[ -z $chosen || " $chosen " == *" $name "* ]] || return 0
  source=$(<"$file")
  printf '%s\n' "${source%%"$text"*}$replacement${source#*"$text"}" >"$scratch/$file"
  (cd "$scratch" && cargo test --locked --test suite --no-run) >"$log" 2>&1 ||
    fail "mutant $name does not compile: $(<"$log")"
  # The checker stops at the first violation, so this time is only a limit.
  if (cd "$scratch" && ACCACHE_TEST_SECONDS=120 cargo test --locked --test suite "history::$test") >"$log" 2>&1; then
    fail "the history checker passes without the $name"
  fi
  grep -q '^violation' "$log" || fail "mutant $name fails, but not by a violation: $(<"$log")"
  echo "without the $name: $(grep -m1 '^violation' "$log" | sed 's/: Span {.*//; s/: \[\[Span {.*//')"
  cp "$file" "$scratch/$file"
}

chosen=$*

# A fill is merged as it was read, without the transactions that its snapshot missed.
mutant replay src/upkeep/writer/fills.rs \
  'self.log.replay(&snapshot, &mut fetched).is_some()' 'true'

# A write is acknowledged without waiting for the cache.
mutant fence src/session/fence.rs \
  'self.unfenced.get_or_insert_with(Instant::now);' ''

# A relayed read does not keep the connection's next hit from being older.
mutant floor src/session/fence.rs \
  '(self.floor.max(position), None)' '(self.floor, None)'

# A hit shows a commit that was streamed, although the backend does not show it yet.
mutant visibility src/session/fence.rs \
  'if batch <= freshness.visible() {' 'if true {' so_it_is
