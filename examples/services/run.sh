#!/usr/bin/env bash
# Starts the bank, and has the shop pay it twice. The bank holds at most 50.
# Usage: run.sh BUILD_DIRECTORY
set -euo pipefail

services=$(realpath "$1")/examples/services_cpp
work=$(mktemp -d)
# shellcheck disable=SC2154  # coproc sets it.
trap 'kill "${bank_PID-}" 2>/dev/null; rm -rf "$work"' EXIT
cp "$(dirname "$0")"/*.toml "$work"
cd "$work"
SECRET=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export SECRET SHOP_PORT=${SHOP_PORT:-7401} BANK_PORT=${BANK_PORT:-7402}
http_port=${BANK_HTTP_PORT:-7480}

sqlite3 shop.db 'CREATE TABLE account (balance INT); INSERT INTO account VALUES (100)'
sqlite3 bank.db 'CREATE TABLE account (balance INT CHECK (balance <= 50)); INSERT INTO account VALUES (0)'
coproc bank { exec "$services" bank "$http_port"; }
read -r state <&"${bank[0]}"
[[ $state == listening ]] || { echo "the bank $state" >&2; exit 1; }

balance() { sqlite3 "$1.db" 'SELECT balance FROM account'; }
for amount in 30 40; do
  echo "The shop pays $amount."
  "$services" shop "$http_port" "$amount" || true
  echo "shop has $(balance shop), bank has $(balance bank)"
done
