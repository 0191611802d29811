# shellcheck shell=bash
# Times shell functions against each other, and prints what came of it.

declare -A median

# Runs a command with its output held back, and ends the benchmark with that output if it fails.
quietly() {
  local status
  # In a condition, bash would let a function go on past a command that failed.
  set +e
  (
    set -e
    "$@"
  ) >"$TMPDIR/output" 2>&1
  status=$?
  set -e
  ((status != 0)) || return 0
  cat "$TMPDIR/output" >&2
  echo "bench: '$*' failed with status $status" >&2
  exit 1
}

# race NAME...: each round times every run_NAME once, after before_NAME if there is one. The order rotates, so
# that none always follows the same other, and round 0 only warms up. Sets median[NAME], in microseconds.
race() {
  local -A times=()
  local round turn name start sorted names=("$@")
  for ((round = 0; round <= BENCH_ROUNDS; round++)); do
    for ((turn = 0; turn < $#; turn++)); do
      name=${names[(round + turn) % $#]}
      if declare -F "before_$name" >/dev/null; then quietly "before_$name" "$round"; fi
      start=${EPOCHREALTIME/./}
      quietly "run_$name"
      ((round == 0)) || times[$name]+="$((${EPOCHREALTIME/./} - start))"$'\n'
    done
  done
  for name; do
    mapfile -t sorted < <(printf %s "${times[$name]}" | sort -n)
    median[$name]=$(((sorted[(BENCH_ROUNDS - 1) / 2] + sorted[BENCH_ROUNDS / 2]) / 2))
    printf '  %-32s %9.3f s   (%.3f to %.3f)\n' "$name" "${median[$name]}e-6" "${sorted[0]}e-6" "${sorted[-1]}e-6"
  done
}

# ratio LABEL A B: prints A / B.
ratio() {
  awk -v label="$1" -v a="$2" -v b="$3" 'BEGIN { printf "  %-32s %9.2f\n", label, a / b }'
}

# versus A B: the ratio of two medians.
versus() {
  ratio "$1 / $2" "${median[$1]}" "${median[$2]}"
}
