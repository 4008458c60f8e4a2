#!/usr/bin/env bash
# Takes three orders through order.toml: one is approved, one is rejected, and one lacks stock.
# Usage: run.sh BUILD_DIRECTORY
set -euo pipefail

build=$(realpath "$1")
PATH=$build/bin:$PATH
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT
cp "$(dirname "$0")"/*.{toml,sql} "$work"
cd "$work"
unset FLEXTX_CONFIG

for db in orders stock shipping; do sqlite3 $db.db <$db.sql; done
coproc payments { exec "$build/examples/checkout_payments" payments.db; }
read -r PAYMENTS_PORT <&"${payments[0]}"
export PAYMENTS_PORT
flextx init >/dev/null
flextx daemon 2>daemon.log &

for order in 1 2 3; do
  flextx run order.toml --detach --key "order $order" --set order=$order --set total=$((order * 30))
done
# A signal may come before its step waits.
flextx signal 'order 1' approved --set by=ann
flextx signal 'order 2' approved --reject

# With a key that it knows, run only waits for that plan and tells its outcome.
for order in 1 2 3; do
  flextx run order.toml --key "order $order" --set order=$order --set total=$((order * 30)) || true
done

show() { echo "$1: $(sqlite3 -cmd '.timeout 60000' -separator ' ' "$2.db" "$3" | paste -sd, -)"; }
show stock stock 'SELECT name, count FROM items ORDER BY name'
show charged payments 'SELECT amount FROM charges ORDER BY order_id'
show refunded payments 'SELECT amount FROM refunds JOIN charges ON charges.id = charge'
show shipped shipping "SELECT 'order', order_id, 'approved by', approved_by FROM shipments"
