# shellcheck shell=bash
# What every script here starts with.

set -euo pipefail
shopt -s inherit_errexit

# shellcheck disable=SC2034  # Read by the scripts that source this one.
root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")

# Progress goes to stderr, so that stdout can be piped or given to eval.
note() { printf '%s\n' "$*" >&2; }

die() {
  note "${0##*/}: $*"
  exit 1
}

have() { command -v "$1" >/dev/null; }

# Prints the comment at the head of the running script.
usage() { sed -n '2,/^$/s/^# \?//p' "$0"; }

# quietly COMMAND...: shows the output only on failure.
quietly() {
  local output
  # The 0 matters: inside a trap, a bare return repeats the status that set off the trap.
  output=$("$@" 2>&1) && return 0
  note "$output"
  return 1
}

# wait_until SECONDS COMMAND...: fails if the command has not succeeded by then.
wait_until() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.08
  done
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif have sudo; then
    sudo "$@"
  else
    note "This step needs root, and there is no sudo."
    return 1
  fi
}
