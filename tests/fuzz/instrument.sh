#!/bin/sh
# Wraps rustc for this crate alone, so that fuzzing needs no nightly and shares the release build's dependencies.
exec "$@" -Cdebug-assertions -Coverflow-checks -Cstrip=none -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares
