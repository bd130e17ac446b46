"""Measures what inspecting a 50 MB body costs, beside a small one, and how long it holds up other clients."""

import base64
import json
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from statistics import median, quantiles
from threading import Thread
from urllib.parse import urlencode

import peers
from bodies import SENTENCES
from server import Server, running

SMALL = 16 << 10
LARGE = 50_000_000
ROUNDS = 5
SMALL_REQUESTS = 300


class Origin(BaseHTTPRequestHandler):
    """Reads the whole body before it answers, which nginx's `return` does not."""

    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def do_POST(self) -> None:
        left = int(self.headers.get("Content-Length", 0))
        while left and (chunk := self.rfile.read(min(left, 1 << 20))):
            left -= len(chunk)
        self.send_response(204)
        self.end_headers()

    do_GET = do_POST

    def log_message(self, format: str, *args: object) -> None:
        pass


def notes(size: int) -> list[str]:
    rng = random.Random(1)
    return [" ".join(rng.sample(SENTENCES, 3)) for _ in range(size // 210)]


def records(size: int) -> list[dict[str, object]]:
    return [
        {"id": n, "at": "2026-12-20T09:30:00Z", "name": f"Shoe {n}", "url": f"https://a.example/{n}", "price": 4.5}
        for n in range(size // 115)
    ]


JSON = "application/json"
# Each kind's content type, and how to make a body of about a size.
KINDS: dict[str, tuple[str, Callable[[int], str]]] = {
    "JSON, English text": (JSON, lambda size: json.dumps(notes(size))),
    "JSON, short values": (JSON, lambda size: json.dumps(records(size))),
    "JSON, one text": (JSON, lambda size: json.dumps({"text": " ".join(notes(size))})),
    "JSON, one Base64 value": (
        JSON,
        lambda size: json.dumps({"file": base64.b64encode(random.Random(1).randbytes(size * 3 // 4)).decode()}),
    ),
    "A form": ("application/x-www-form-urlencoded", lambda size: urlencode([("note", note) for note in notes(size)])),
    "XML": ("text/xml", lambda size: f"<notes>{''.join(f'<note>{note}</note>' for note in notes(size))}</notes>"),
}


def cost(server: Server, content_type: str, body: bytes, requests: int) -> float:
    """Microseconds of CPU for each KiB."""
    before = server.cpu_seconds()
    for _ in range(requests):
        if (
            status := server.status({"method": "POST", "headers": {"Content-Type": content_type}, "body": body})
        ) != 204:
            raise SystemExit(f"{len(body)} bytes of {content_type} got the status {status}")
    return (server.cpu_seconds() - before) * 1e6 / requests / (len(body) / 1024)


def wait_of_others(server: Server, content_type: str, body: bytes) -> float:
    """The 99th percentile of a GET's time while the body is being sent, in milliseconds."""
    times = []
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(cost, server, content_type, body, ROUNDS)
        while not upload.done():
            start = time.monotonic()
            server.status({})
            times.append((time.monotonic() - start) * 1e3)
        upload.result()
    return quantiles(times, n=100)[-1]


def main() -> None:
    origin = ThreadingHTTPServer(("127.0.0.1", 0), Origin)
    Thread(target=origin.serve_forever, daemon=True).start()
    print("| Body | 16 KiB, µs for each KiB | 50 MB, µs for each KiB | Memory added, MiB | Another client's p99, ms |")
    print("|---|--:|--:|--:|--:|")
    for name, (content_type, make) in KINDS.items():
        small = make(SMALL).encode()
        large = make(LARGE).encode()
        with running(peers.injection_preset, origin.server_port, 0) as server:
            small_cost = median(cost(server, content_type, small, SMALL_REQUESTS) for _ in range(ROUNDS))
            before = server.memory_mib("VmHWM")
            large_cost = median(cost(server, content_type, large, 1) for _ in range(ROUNDS))
            added = server.memory_mib("VmHWM") - before
            wait = wait_of_others(server, content_type, large)
        print(f"| {name} | {small_cost:.1f} | {large_cost:.1f} | {added:.1f} | {wait:.1f} |")


if __name__ == "__main__":
    main()
