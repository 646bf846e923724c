#!/usr/bin/env bash
# Lints and type-checks the dashboard's JavaScript, and tests the page in Chromium.
# CHROMIUM names a browser that is not `chromium` on the PATH.
set -euo pipefail
cd "$(dirname "$0")/../.."

scripts/install.sh postgres node npm
[ -n "${CHROMIUM:-}" ] || scripts/install.sh chromium
export CHROMIUM=${CHROMIUM:-$(command -v chromium)}

npm ci --prefix tests/browser --no-audit --no-fund
tools=tests/browser/node_modules/.bin
"$tools/eslint" --config tests/browser/eslint.config.js src/monitor/page tests/browser/*.js
"$tools/tsc" --project tests/browser
cargo test --locked --test suite monitor::browser:: -- --ignored --nocapture
