#!/usr/bin/env bash
# Shows that the history checker and the differential test can fail. Each mutant takes one safeguard
# out of a scratch copy of the source, and its test must then find a wrong answer. Arguments choose
# mutants by name.
#
# All mutants are compiled into one program, and ACCACHE_MUTANT switches one of them on.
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

chosen=$*
mutants=()

# mutant NAME TEST FILE BEFORE EXPRESSION REPLACEMENT
# BEFORE is the text in front of the expression, as far as that is needed to find it. A mutant that takes
# out several places has one line for each.
mutant() {
  local name=$1 test=$2 file=$scratch/$3 before=$4 text=$5 replacement=$6 source
  [ "$(grep -cF -- "$before$text" "$file")" = 1 ] ||
    fail "mutant $name no longer applies: $3 must have exactly one line with: $before$text"
  local switch="std::env::var(\"ACCACHE_MUTANT\").is_ok_and(|name| name == \"$name\")"
  source=$(<"$file")
  printf '%s\n' "${source%%"$before$text"*}$before(if $switch { $replacement } else { $text })${source#*"$before$text"}" >"$file"
  [[ -n $chosen && " $chosen " != *" $name "* || " ${mutants[*]} " = *" $name "* ]] || mutants+=("$name $test")
}

history=history::every_answer
differential=differential::generated
whole=differential::memos_of_whole

# A fill is merged as it was read, without the transactions that its snapshot missed.
mutant replay $history src/upkeep/writer/fills.rs '' 'self.log.replay(&snapshot, &mut fetched).is_some()' true
# A write is acknowledged without waiting for the cache.
mutant fence $history src/session/fence.rs '' 'self.unfenced.get_or_insert(now)' return
# A relayed read does not keep the connection's next hit from being older.
mutant floor $history src/router/recency.rs '' 'self.floor.max(position)' self.floor
# A hit shows a commit that was streamed, although the backend does not show it yet.
mutant visibility history::so_it_is src/router/recency.rs 'if ' 'batch <= freshness.visible()' true

kept=history::kept::a_reply
# A kept reply counts as having all that was streamed before it, although the backend did not show that yet.
mutant noted ${kept}_that_lacks src/cache/capture.rs '' 'cache.freshness.visible()' 'cache.freshness.committed()'
# It is fenced with the flush position, which an asynchronous commit may lie behind.
mutant inserted ${kept}_with_an_unflushed src/upkeep/heartbeat.rs 'note_inserted(sent, ' pulse.inserted pulse.flushed
# It is served before the stream has passed its fence.
mutant settled ${kept}_is_not_served_while src/cache/memo.rs '' 'freshness.settled_as_of() >= kept.answered' true
# It is served before a heartbeat has checked the catalog.
mutant catalog ${kept}_is_not_served_until src/cache/capture.rs 'Kept::new(' answered 'Moment::default()'
# It comes from a transaction that has written.
mutant written ${kept}_of_a_transaction src/router/view.rs '' 'written.cloned()' 'written.and(None)'
mutant written ${kept}_of_a_transaction src/session/recording.rs '!' 'self.transaction.done.contains(Does::WRITE)' false
# It comes from a transaction above READ COMMITTED.
mutant snapshot ${kept}_from_an_old src/session/transaction.rs '' 'self.isolation == Isolation::Stricter' false

# A query joins through a value that is not loaded yet.
mutant pending $differential src/cache/probe.rs '' 'self.index.pending(target) > 0' false
# One cached row proves its value complete in a column that is not unique.
mutant unique $differential src/cache/probe.rs '' 'graph[*key].unique' true
# A change ends only the memos of its own row's values, and not those of the values that lead to it.
mutant stamps $differential src/cache/index.rs 'for &source in ' sources '&sources[..0]'
# A change of a whole table stamps only its unique keys.
mutant keys $whole src/cache/index.rs '' 'is_whole || self.graph[*key].unique' 'self.graph[*key].unique'
# An answer does not depend on the values that it joins with in a whole table.
mutant joined $whole src/cache/probe.rs '' 'values.into_iter().map(|value| (*target, value)).collect()' 'Vec::new()'
# ON anchors the side of an outer join whose rows all stay.
mutant left $differential src/sql/analysis/from.rs 'Left => ' 'middle..self.tables.len()' 'first..self.tables.len()'
mutant right $differential src/sql/analysis/from.rs 'Right => ' 'first..middle' 'first..self.tables.len()'
mutant full $differential src/sql/analysis/from.rs 'Full => ' '0..0' 'first..self.tables.len()'
# An outer join counts as an inner one, although no condition drops its padded rows.
mutant padding $differential src/sql/analysis/from.rs '' 'self.withhold(padding, facts.clone())' \
  'self.record_facts(facts.clone(), &padding.kept)'
# A condition passes down through a limit, a window or DISTINCT ON.
mutant limit $differential src/sql/analysis/query.rs 'for limit in ' '&query.limits' '&query.limits[..0]'
mutant window $differential src/sql/analysis/expression.rs '|= ' call.window false
mutant distinct $differential src/sql/analysis/query.rs '|| ' '!select.distinct_on.is_empty()' false
# EXISTS over an aggregate, which always has a row, counts as its condition.
mutant aggregate $differential src/sql/analysis/query.rs '' 'rows.if_any.clear()' '()'
# An OR anchors although one of its arms does not.
mutant arms $differential src/sql/anchor.rs '' 'own.or_else(|| arm.iter().find_map(nested))' 'own.or(Some(Vec::new()))'
# Any comparison with a list or a subquery counts as IN.
mutant quantifier $differential src/sql/analysis/expression.rs '' 'operator == "=" && !all' true
# A cast that shortens a value, as to varchar(2), counts as one that keeps it.
mutant cast $differential src/sql/analysis/expression.rs '.filter(|_| ' '!name.modified' true
# One column of a composite RCC is enough for a join.
mutant composite $differential src/sql/anchor.rs '' 'source.columns.iter().zip(&target.columns).all(tied)' \
  'source.columns.iter().zip(&target.columns).any(tied)'
# The last value of a range is not probed.
mutant range $differential src/sql/analysis/value.rs '' 'operator.len() == 2' false

cd "$scratch"
log=$scratch/log
cargo test --locked --test suite --no-run >"$log" 2>&1 || fail "the mutants do not compile: $(<"$log")"

survivors=()
for entry in "${mutants[@]}"; do
  name=${entry% *}
  # Both tests stop at the first wrong answer, so these are only limits.
  if ACCACHE_MUTANT=$name ACCACHE_TEST_SECONDS=120 ACCACHE_TEST_QUERIES=60000 \
    cargo test --locked --test suite "${entry#* }" >"$log" 2>&1; then
    echo "$name: survived"
    survivors+=("$name")
    continue
  fi
  found=$(grep -m1 -E '^(violation|seed [0-9]+, query)' "$log") ||
    fail "mutant $name fails, but not by a wrong answer: $(<"$log")"
  found=${found%%: Span \{*}
  found=${found%%: \[\[Span \{*}
  echo "$name: ${found%%, after \"*}"
done
[ ${#survivors[@]} = 0 ] || fail "the tests pass with these mutants: ${survivors[*]}"
