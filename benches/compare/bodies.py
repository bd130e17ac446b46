"""Compares what it costs to inspect request bodies for injection."""

import json
import random
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from statistics import median
from urllib.parse import urlencode

import peers
from server import running

SIZE = 16 << 10
DISTINCT_BODIES = 200
# Ordinary English has quotes, brackets, semicolons and words of SQL, and those are what cost time.
SENTENCES = [
    "It's a fine shoe, and it fits well enough (though the left one is a little tight).",
    "We walked to the old mill on Sunday; it didn't rain until we were home.",
    'The shop said "two weeks at most", and the parcel came after nine days.',
    "Please select a size from the table, or ask us if you're not sure.",
    "My daughter's teacher recommended it, and she reads it every night.",
    "Is there a way to order one without the case?",
    "The colour is closer to green than to blue, but I like it all the same.",
    "Delivery cost 4.50, which seems fair for something this heavy.",
    "One warning: the handle gets hot, so keep a cloth nearby.",
    "I have used it every day since March and it still looks new.",
    "The instructions are short and clear, with a picture for each step.",
    "Thanks to Mr O'Neill for answering all of my questions!",
]


def fields(rng: random.Random, encode: Callable[[dict[str, str]], str]) -> dict[str, str]:
    """Fields of three sentences and a number each, so that no two values are the same."""
    values: dict[str, str] = {}
    while len(encode(values)) < SIZE:
        values[f"note{len(values)}"] = " ".join(rng.sample(SENTENCES, 3)) + f" Order {rng.randrange(10**8)}."
    return values


FORMATS: dict[str, tuple[str, Callable[[dict[str, str]], str]]] = {
    "JSON": ("application/json", json.dumps),
    "form": ("application/x-www-form-urlencoded", urlencode),
}


def wrk_script(content_type: str, encode: Callable[[dict[str, str]], str]) -> str:
    rng = random.Random(1)
    bodies = ",\n".join(f"[==[{encode(fields(rng, encode))}]==]" for _ in range(DISTINCT_BODIES))
    return f"""
local requests, turn = {{ {bodies} }}, 0
function init()
    local headers = {{ Host = "shop.example.com", ["User-Agent"] = "Mozilla/5.0", Accept = "*/*" }}
    headers["Content-Type"] = "{content_type}"
    for n, body in ipairs(requests) do requests[n] = wrk.format("POST", "/reviews", headers, body) end
end
function request()
    turn = turn % #requests + 1
    return requests[turn]
end
"""


def compare(origin_port: int, names: list[str], rounds: int, seconds: int) -> None:
    """Prints a table of each proxy's CPU for a request, and its ratio to that of plain nginx."""
    scripts = {kind: wrk_script(*FORMATS[kind]) for kind in FORMATS}
    samples = defaultdict(list)
    with ExitStack() as stack:
        inspectors = {name: stack.enter_context(running(peers.INSPECTORS[name], origin_port, 0)) for name in names}
        # A proxy that ignored bodies would win, so each must find an attack in the last field.
        for name, server in inspectors.items():
            for content_type, encode in FORMATS.values():
                body = encode(fields(random.Random(0), encode) | {"last": "1' or '1'='1"})
                if server.status({"method": "POST", "headers": {"Content-Type": content_type}, "body": body}) != 403:
                    raise SystemExit(f"{name} does not inspect {content_type}")
        servers = {"nginx": stack.enter_context(running(peers.nginx, origin_port, 0))} | inspectors
        for number in range(rounds):
            print(f"Bodies, round {number + 1} of {rounds}", file=sys.stderr)
            for name, server in servers.items():
                for kind, script in scripts.items():
                    samples[name, kind].append(server.run_wrk(script, seconds, connections=8)[0])

    print("| Proxy | JSON, µs | Times nginx | Form, µs | Times nginx |\n|---|--:|--:|--:|--:|")
    for name in servers:
        costs = [(median(samples[name, kind]), median(samples["nginx", kind])) for kind in FORMATS]
        print(f"| {name} | {' | '.join(f'{cost:,.0f} | {cost / plain:,.1f}' for cost, plain in costs)} |")
