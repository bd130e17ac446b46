#!/usr/bin/env bash
# Fuzzes each parser for SECONDS_EACH, five minutes by default. Usage: tests/fuzz/run.sh [TARGET...]
set -euo pipefail
cd "$(dirname "$0")/../.."

RUSTC_WORKSPACE_WRAPPER=$PWD/tests/fuzz/instrument.sh cargo build --release --locked --features fuzzing --bin fuzz
[ $# -gt 0 ] || set -- dialect document request response target forwarded hello proxy pass content value chunks log
# As much stack as the threads that compile rules have.
ulimit -s 65520
for FUZZ_TARGET in "$@"; do
    export FUZZ_TARGET FUZZ_CORPUS=target/corpus/$FUZZ_TARGET
    mkdir -p "$FUZZ_CORPUS"
    target/release/fuzz "$FUZZ_CORPUS" -max_total_time="${SECONDS_EACH:-300}" -timeout=10 -artifact_prefix="$FUZZ_CORPUS-"
done
