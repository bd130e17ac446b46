//! Runs the engine's criterion benchmarks, which are in `src/bench.rs`.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    celwall::bench::run();
}
