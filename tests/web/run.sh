#!/usr/bin/env bash
# Lints the JavaScript client, and tests it in Node and in Chromium behind a real Varnish.
# `tests/web/run.sh latency` measures reads at a 165 ms round trip to the origin instead.
set -euo pipefail
cd "$(dirname "$0")/../.."
export PATH="$PATH:/usr/sbin"

command -v varnishd >/dev/null || scripts/install.sh varnish
scripts/install.sh postgres node npm
suite() {
  cargo test --locked --test suite -- --ignored --nocapture --test-threads=1 "$@"
}

if [ "${1:-}" = latency ]; then
  cargo test --locked --release --test suite -- --ignored --nocapture web::outside::latency
  exit
fi

[ -n "${CHROMIUM:-}" ] || scripts/install.sh chromium
CHROMIUM=${CHROMIUM:-$(command -v chromium)}
export CHROMIUM
npm ci --prefix tests/web --no-audit --no-fund
tools=tests/web/node_modules/.bin
$tools/eslint --config tests/web/eslint.config.js src/web tests/web
$tools/tsc --allowJs --checkJs --strict --noEmit --target es2022 --module es2022 src/web/client.js
node --test tests/web/client.test.js
suite web::outside --skip latency
