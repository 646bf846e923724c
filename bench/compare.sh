#!/usr/bin/env bash
# Runs pgbench against a backend, PgBouncer, pgpool-II with its memory cache, and accache, all on
# loopback, and prints the median rates as a Markdown table. The contestants take turns within each
# round, so that a noisy machine treats them alike. `make bench` installs and builds what it needs.
#
#   ROUNDS=5 SECONDS_EACH=3 CLIENTS=8 bench/compare.sh ['point prepared' ...]
set -euo pipefail
cd "$(dirname "$0")/.."

rounds=${ROUNDS:-5} seconds=${SECONDS_EACH:-3} clients=${CLIENTS:-8} base=${BASE_PORT:-25430}
cases=("$@")
[ $# -gt 0 ] || cases=('point prepared' 'point simple' 'page prepared' 'page simple'
  'unseen simple' 'relay prepared' 'write prepared' 'page@95+order@5 prepared')
contestants=(backend PgBouncer pgpool-II accache)
declare -A port=([backend]=$base [PgBouncer]=$((base + 1)) [pgpool-II]=$((base + 2)) [accache]=$((base + 3)))

debian=$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -n 1) || true
export PATH=${debian:+$debian:}$PATH:/usr/sbin PGHOST=127.0.0.1 PGUSER=postgres PGDATABASE=shop
work=$(mktemp -d)
unprivileged=()
if [ "$(id -u)" = 0 ]; then
  chown postgres "$work"
  unprivileged=(setpriv --reuid=postgres --regid=postgres --clear-groups)
fi

pids=()
finish() {
  for ((at = ${#pids[@]} - 1; at >= 0; at--)); do
    kill -INT "${pids[at]}" 2>/dev/null || continue
    wait "${pids[at]}" || true
  done
  rm -rf "$work"
}
trap finish EXIT

# start NAME DATABASE COMMAND...: runs a server, and waits until it answers.
start() {
  local name=$1 database=$2
  shift 2
  (cd "$work" && exec "$@") >"$work/$name.log" 2>&1 &
  pids+=($!)
  for _ in {1..300}; do
    psql -p "${port[$name]}" -d "$database" -c SELECT >/dev/null 2>&1 && return
    sleep 0.1
  done
  cat "$work/$name.log" >&2
  exit 1
}

echo 'Loading the shop database ...' >&2
(cd "$work" && "${unprivileged[@]}" initdb --no-sync --auth=trust --username=postgres data >/dev/null)
start backend postgres "${unprivileged[@]}" postgres -D data -p "$base" -k '' -h 127.0.0.1 \
  -c wal_level=logical -c shared_buffers=512MB
psql -qp "$base" -d postgres -c 'CREATE DATABASE shop'
psql -qp "$base" -f sql/shop.sql -c CHECKPOINT

echo '"postgres" ""' >"$work/users"
cat >"$work/pgbouncer.ini" <<END
[databases]
shop = host=127.0.0.1 port=$base
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port[PgBouncer]}
unix_socket_dir =
auth_type = trust
auth_file = users
default_pool_size = $((clients + 2))
log_connections = 0
log_disconnections = 0
END
start PgBouncer shop "${unprivileged[@]}" pgbouncer pgbouncer.ini

# With one backend, raw mode spares pgpool-II all that it does for replication.
touch "$work/pcp.conf"
cat >"$work/pgpool.conf" <<END
backend_clustering_mode = 'raw'
backend_hostname0 = '127.0.0.1'
backend_port0 = $base
listen_addresses = '127.0.0.1'
port = ${port[pgpool-II]}
pcp_listen_addresses = ''
socket_dir = '$work'
pcp_socket_dir = '$work'
pid_file_name = '$work/pgpool.pid'
logdir = '$work'
pool_passwd = ''
num_init_children = $((clients + 2))
load_balance_mode = off
sr_check_period = 0
check_temp_table = none
check_unlogged_table = off
memory_cache_enabled = on
memqcache_total_size = 256MB
memqcache_oiddir = '$work/oids'
log_min_messages = fatal
END
start pgpool-II shop "${unprivileged[@]}" pgpool -n -f pgpool.conf -F pcp.conf

{ echo "listen = '127.0.0.1:${port[accache]}'"; cat cachegroups/shop.toml; } >"$work/accache.toml"
ACCACHE_BACKEND="postgres://postgres@127.0.0.1:$base/shop" start accache shop "${ACCACHE:-$PWD/target/release/accache}" serve
for _ in {1..300}; do
  psql -qp "${port[accache]}" -c "CACHE LOAD customer.id IN ($(seq -s, 1000))" 2>/dev/null && break
  sleep 0.1
done

# rate CONTESTANT SCRIPTS MODE SECONDS: transactions per second.
rate() {
  local scripts=() script
  for script in ${2//+/ }; do
    [[ $script == *@* ]] || script+=@1
    scripts+=(-f "bench/workloads/${script%@*}.sql@${script#*@}")
  done
  timeout $(($4 + 60)) pgbench -n -p "${port[$1]}" -c "$clients" -j 2 -M "$3" -T "$4" "${scripts[@]}" |
    awk '/^tps/ { printf "%d\n", $3 }'
}

echo "| Workload | Mode | backend | PgBouncer | pgpool-II | accache | accache / backend | accache / pgpool-II |"
echo '|---|---|--:|--:|--:|--:|--:|--:|'
for case in "${cases[@]}"; do
  read -r scripts mode <<<"$case"
  declare -A rates=() median=()
  for name in "${contestants[@]}"; do rate "$name" "$scripts" "$mode" 2 >/dev/null; done
  for _ in $(seq "$rounds"); do
    for name in "${contestants[@]}"; do rates[$name]+="$(rate "$name" "$scripts" "$mode" "$seconds") "; done
  done
  row="| \`$scripts\` | $mode |"
  for name in "${contestants[@]}"; do
    median[$name]=$(xargs -n 1 <<<"${rates[$name]}" | sort -n | sed -n "$(((rounds + 1) / 2))p")
    row+=" ${median[$name]} |"
    echo "$case, $name: ${rates[$name]}" >&2
  done
  for name in backend pgpool-II; do row+=$(awk "BEGIN { printf \" %.2f |\", ${median[accache]} / ${median[$name]} }"); done
  echo "$row"
done

echo "pgpool-II's cache hits: $(psql -Atp "${port[pgpool-II]}" -c 'SHOW pool_cache' | cut -d'|' -f1)" >&2
psql -Atp "${port[accache]}" -c 'SHOW CACHE STATUS' | grep -E 'hits|misses' | xargs echo accache: >&2
for customer in 1 500 1000; do
  query=$(sed -n "s/:c/$customer/p" bench/workloads/page.sql bench/workloads/point.sql)
  for name in backend accache; do psql -Atp "${port[$name]}" <<<"$query" >"$work/$name.rows"; done
  cmp "$work/backend.rows" "$work/accache.rows"
done
