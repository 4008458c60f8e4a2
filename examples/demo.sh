#!/usr/bin/env bash
# A funds transfer between two SQLite files: a commit, a rollback, and a crash with its recovery.
# Then an audit, and a plan.
# Usage: demo.sh BUILD_DIRECTORY
set -euo pipefail

build=$(realpath "$1")
bank=$build/examples/demo_bank
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$(dirname "$0")/demo/flextx.toml" "$(dirname "$0")/plans" "$work"
cd "$work"
export FLEXTX_CONFIG=flextx.toml DEMO_FUSE=$build/examples/libdemo_fuse.so

echo "Two accounts, each in its own SQLite file."
"$bank" create
"$bank" show

printf '\n1. Move 30 from checking to savings, and commit.\n'
"$bank" move 30
"$bank" show

printf '\n2. Move 500. Savings is credited, checking refuses, and both roll back.\n'
"$bank" move 500
"$bank" show

printf '\n3. Move 20, and kill the program after the votes, with one file committed and one in doubt.\n'
status=$(DEMO_BLOW_FUSE=1 "$bank" move 20 >&2 || echo $?)
[[ $status == 137 ]] || { echo "the program was not killed" >&2; exit 1; }
echo "   killed by SIGKILL"
"$bank" show

printf '\n4. Run flextx recover. The next tx_open would do the same.\n'
"$build/bin/flextx" recover | sed 's/^/   /'
"$bank" show

printf '\n5. Sum both accounts in a snapshot, again and again, while money moves between them.\n'
"$build/examples/demo_audit"

printf '\n6. Book a trip with a plan, while Northwest and the Hilton are full.\n'
cd plans
for database in airline cars hotels city; do
  sqlite3 "$database.db" '.read schema.sql' "UPDATE offers SET is_open = 0 WHERE name IN ('northwest', 'hilton')"
done
"$build/bin/flextx" run flex_trip.toml --set trip=1 --no-input | sed 's/^/   /'
for database in airline cars hotels; do
  echo "   $database has: $(sqlite3 "$database.db" 'SELECT group_concat(offer) FROM bookings')"
done
