"""What the presets add to the cost of an ordinary request."""

from collections import defaultdict
from contextlib import ExitStack
from statistics import median

import peers
from peers import Peer
from server import running

FOUR = ["preset:owasp", "preset:behaviour", "preset:bots", "preset:reputation"]
# The policies that count each client's requests. The load is too fast for a person, so they only monitor.
COUNTING = ["traffic-anomaly", "anti-scraping", "anti-spam", "repeated-violations", "shared-sessions"]


def including(presets: list[str], monitored: list[str]) -> Peer:
    policies = dict.fromkeys(monitored, "monitor")
    return lambda setup: peers.celwall_with(
        setup, include=presets, policies=policies, crawlers={"download_ranges": False}
    )


VARIANTS: dict[str, Peer] = {
    "One rule, and no preset": peers.celwall_with_one_rule,
    "`owasp`": including(FOUR[:1], []),
    "`owasp`, `behaviour`, `bots` and `reputation`": including(FOUR, []),
    "Those, and the five policies that follow sessions and challenges": including(FOUR, COUNTING),
}


def compare(origin_port: int, rounds: int, seconds: int) -> None:
    with ExitStack() as stack:
        servers = {name: stack.enter_context(running(peer, origin_port, 0)) for name, peer in VARIANTS.items()}
        costs = defaultdict(list)
        for _ in range(rounds):
            for name, server in servers.items():
                costs[name].append(server.saturate(seconds)[0])
        print("| Presets | CPU for each request, µs | Resident, MiB |\n|---|--:|--:|")
        for name, server in servers.items():
            print(f"| {name} | {median(costs[name]):.1f} | {server.memory_mib():.0f} |")
