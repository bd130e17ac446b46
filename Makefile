.DEFAULT_GOAL := help
.PHONY: help run build quick test test-apps bench bench-engine bench-accuracy bench-replay bench-fleet bench-load bench-bodies bench-api bench-endurance bench-flood bench-crafted bench-long-bodies bench-handshake fuzz

CONSOLE := src/admin/console

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-18s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build target/release/celwall
	@scripts/setup.sh build
	cargo build --release --locked

run: build ## Start the demo, or front a site: make run ORIGIN=http://localhost:3000
ifdef ORIGIN
	target/release/celwall run config/celwall.yaml --origin '$(ORIGIN)'
else
	target/release/celwall demo
endif

# These need no browser, Redis or nginx.
ONLY ?= config::problems:: documentation:: rule_tests:: rules::custom:: expressions:: vendor_examples:: verdicts::

quick: ## Check formatting and run the fast tests; choose others with make quick ONLY=routes
	cargo fmt --check
	cargo test --locked --test behaviour -- $(ONLY)

test: ## Check formatting, lints and licences, and run every test
	@scripts/setup.sh test
	@# A debug build of cargo-deny compiles much sooner, and is fast enough.
	@cargo deny --version >/dev/null 2>&1 || cargo install --locked --debug cargo-deny --version 0.21.0
	cargo fmt --check
	cargo clippy --locked --all-targets --features bench -- -D warnings
	cargo deny --locked check licenses sources
	shellcheck --external-sources .ci/run scripts/*.sh geoip/*.sh benches/*.sh tests/fuzz/*.sh src/*/*/*/update.sh
	luacheck --quiet --config src/storage/.luacheckrc src/storage
	cd $(CONSOLE) && { [ node_modules -nt package-lock.json ] || npm ci --no-audit --no-fund; }
	cd $(CONSOLE) && npm run --silent check
	scripts/venv.sh tests/requirements.txt
	.venv/bin/ruff check --config tests/ruff.toml
	.venv/bin/ruff format --config tests/ruff.toml --check tests benches
	.venv/bin/mypy --strict benches tests/released tests/apps
	cargo test --locked
	.venv/bin/pytest --quiet tests

test-apps: build ## Use real WordPress and DokuWiki in Chromium, behind the starter configuration; needs Debian
	@scripts/setup.sh apps
	python3 -m tests.apps $(ARGS)

bench: ## Compare with nginx, HAProxy, ModSecurity and bare Pingora, as Debian packages them
	@scripts/setup.sh compare
	cargo build --profile dist --locked --features bench --bin celwall --bin bare-pingora
	python3 benches/compare/main.py $(ARGS)

bench-engine: ## Time compiling, evaluating and counting, with criterion
	@scripts/setup.sh build
	cargo run --release --locked --features bench --bin bench-engine -- --bench $(ARGS)

bench-accuracy: build ## Count false positives and missed robots on public texts; needs Debian and npm
	@scripts/setup.sh test
	python3 benches/accuracy/accuracy.py $(ARGS)

bench-replay: build ## Replay two million log lines under 100 rules
	@scripts/setup.sh bench
	BINARIES=target/release python3 benches/compare/replay.py

bench-fleet: build ## Measure what sharing state costs a node and Redis, and how far a fleet overshoots
	@scripts/setup.sh compare
	BINARIES=target/release python3 benches/compare/fleet.py

bench-load: build ## Run wrk for 30 s through the starter configuration to nginx
	@scripts/setup.sh bench
	benches/load.sh

bench-bodies: build ## Measure memory while 1 GiB passes each way under body rules
	@scripts/setup.sh bench
	benches/bodies.sh

bench-api: build ## Time the creation of rules, kill the server during writes, and fuzz the API
	@scripts/setup.sh bench
	scripts/venv.sh benches/requirements.txt
	benches/growth.sh
	benches/api.sh

bench-endurance: build ## Reloads, floods, a dying origin, heavy and paused clients, and large stores and lists
	@scripts/setup.sh bench
	benches/endurance.sh

bench-flood: build ## Flood a small origin from 10,000 addresses while Chromium visitors load pages
	@scripts/setup.sh test
	@scripts/setup.sh bench
	PYTHONPATH=tests python3 benches/flood.py $(ARGS)

bench-crafted: build ## Search for the request body that costs the most CPU to inspect
	@scripts/setup.sh bench
	BINARIES=target/release python3 benches/compare/crafted.py

bench-long-bodies: build ## Measure CPU, memory and other clients' latency while 50 MB of fields are inspected
	BINARIES=target/release python3 benches/compare/long_bodies.py

bench-handshake: build ## Time the proof of work in Chromium
	@scripts/setup.sh test
	PYTHONPATH=tests python3 benches/handshake.py

fuzz: ## Fuzz each of our parsers for five minutes
	@scripts/setup.sh build
	tests/fuzz/run.sh
