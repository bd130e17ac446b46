"""Compares celwall with other firewalls on the same rules. docs/performance.md has the method."""

import argparse
import os
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import bodies
import chart
import domains
import peers
import presets
import workload
import workloads
from server import LOAD_CORE, Server, running

COUNTS = (10, 100, 1000)
FLOOD_RULES = 100
# A proxy's name and its number of rules.
Variant = tuple[str, int]


def verify_rules(name: str, server: Server) -> None:
    """Checks that every rule blocks, because a proxy that ignored its rules would win."""
    if server.status({}) != 200:
        raise SystemExit(f"{name} refuses the ordinary request")
    for number, rule in enumerate(workload.rules(server.setup.rules)):
        if server.status(rule["match"]) != 403:
            raise SystemExit(f"{name} does not enforce rule {number}")


def verify_limit(name: str, origin_port: int) -> None:
    with running(peers.FIREWALLS[name], origin_port, rules=5, limit=5) as server:
        statuses = [server.status({}) for _ in range(8)]
        if (statuses[4], statuses[7], server.status({"headers": {"X-Forwarded-For": "198.18.9.9"}})) != (200, 403, 200):
            raise SystemExit(f"{name} does not enforce its rate limit: {statuses}")


def measure(servers: dict[Variant, Server], rounds: int, seconds: int) -> dict[tuple[Variant, bool], list[float]]:
    """Runs the variants in turn. Returns the median CPU and throughput by variant and by whether it blocked."""
    samples = defaultdict(list)
    for number in range(rounds):
        print(f"Round {number + 1} of {rounds}", file=sys.stderr)
        for variant, server in servers.items():
            for blocked in [False, True] if variant[1] == FLOOD_RULES else [False]:
                samples[variant, blocked].append(server.saturate(seconds, blocked))
    return {key: [median(column) for column in zip(*rows, strict=True)] for key, rows in samples.items()}


def compare_rules(origin: int, options: argparse.Namespace) -> None:
    firewalls = options.only or list(peers.FIREWALLS)
    with ExitStack() as stack:
        servers = {(name, 0): stack.enter_context(running(peer, origin, 0)) for name, peer in peers.BASELINES.items()}
        for name in firewalls:
            verify_limit(name, origin)
            for count in COUNTS:
                servers[name, count] = stack.enter_context(running(peers.FIREWALLS[name], origin, count))
                verify_rules(name, servers[name, count])
        results = measure(servers, options.rounds, options.seconds)

        print(
            "| Proxy | Rules | CPU, µs | Requests a second | p50, ms | p99, ms | Resident, MiB | CPU if blocked, µs |"
        )
        print("|---|--:|--:|--:|--:|--:|--:|--:|")
        for variant, server in servers.items():
            cpu, rate = results[variant, False]
            latency = (
                [f"{ms:.2f}" for ms in server.latency(options.seconds, options.rate)] if options.rate else ["", ""]
            )
            flood = f"{results[variant, True][0]:.1f}" if (variant, True) in results else ""
            cells = [f"{variant[1]:,}", f"{cpu:.1f}", f"{rate:,.0f}", *latency, f"{server.memory_mib():.0f}", flood]
            print(f"| {variant[0]} | {' | '.join(cells)} |")

    if options.chart:
        costs = {name: {count: results[(name, count), False][0] for count in COUNTS} for name in firewalls}
        options.chart.write_text(chart.draw(costs, {name: results[(name, 0), False][0] for name in peers.BASELINES}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=13)
    parser.add_argument("--seconds", type=int, default=1, help="of each trial")
    parser.add_argument("--rate", type=int, default=500, help="requests a second for the latency trial; 0 skips it")
    parser.add_argument("--only", action="append", choices=list(peers.FIREWALLS), help="may be repeated")
    parser.add_argument("--chart", type=Path, help="where to write the chart, as SVG")
    tables = ["workloads", "rules", "presets", "domains", "bodies"]
    parser.add_argument("--table", choices=tables, help="make only this one")
    parser.add_argument("--workload", action="append", choices=list(workloads.WORKLOADS), help="may be repeated")
    options = parser.parse_args()
    os.environ["PATH"] += ":/usr/sbin"

    with running(peers.origin, 1, 0, core=LOAD_CORE) as origin:
        if options.table in (None, "workloads"):
            names = options.workload or list(workloads.WORKLOADS)
            workloads.compare(origin.setup.port, names, options.rounds, options.seconds)
            print()
        if options.table in (None, "rules"):
            compare_rules(origin.setup.port, options)
            print()
        if options.table in (None, "presets"):
            presets.compare(origin.setup.port, options.rounds, options.seconds)
            print()
        if options.table in (None, "domains"):
            domains.compare(origin.setup.port)
            print()
        if options.table in (None, "bodies"):
            names = [name for name in peers.INSPECTORS if not options.only or name in options.only]
            bodies.compare(origin.setup.port, names, options.rounds, options.seconds)


if __name__ == "__main__":
    main()
