"""Saves what a celwall binary stores, for later releases to open: python3 tests/released/save.py BINARY"""

import hashlib
import http.client
import http.server
import itertools
import json
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Everything lasts a century, so that the tests need no clock of their own.
CONFIG = """\
status: monitor
store: ${STORE:-embedded}
client_ip: {trusted_proxies: [127.0.0.1]}
challenge: {difficulty: 8, pass_duration: 36500d}
limits: {events_age: 36500d}
lists: {tor: {url: "http://127.0.0.1:PORT/", refresh: 36500d}}
rules:
  - {name: Trap, source: "request.path == '/trap' or tags.exists('penalty')", action: {block: {action_duration: 36500d}}}
  - {name: Check, source: "request.path == '/check'", action: handshake}
  - {name: Tor, source: "tags.exists('tor')", action: block}
"""
RULES: list[tuple[str, dict[str, Any]]] = [
    ("advanced", {"source": "request.path == '/advanced'", "action": {"block": {"status_code": 418}}}),
    ("custom", {"conditions": [{"url": {"url": "/custom", "match_type": "Exact"}}], "action": {"block": {}}}),
    ("firewall", {"conditions": [{"ip": {"ip_address": "192.0.2.3"}}], "action": {"block": {}}}),
    ("advanced", {"source": "request.path == '/deleted'", "action": {"block": {}}}),
]


class Publisher(http.server.BaseHTTPRequestHandler):
    """Serves the list, and stands in for the origin."""

    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"192.0.2.4\n")


def call(port: int, method: str, path: str, headers: dict[str, str], body: Any = None) -> tuple[str, str]:
    """The reply's text and its cookie."""
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request(method, path, None if body is None else json.dumps(body), {"Host": "example.test"} | headers)
    reply = connection.getresponse()
    return reply.read().decode(), reply.getheader("Set-Cookie", "").split(";")[0]


@contextmanager
def listening(command: list[str], port: int, folder: Path, store: str = "embedded") -> Iterator[None]:
    process = subprocess.Popen(command, cwd=folder, env={"STORE": store}, stdout=subprocess.DEVNULL)
    try:
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def earn_pass(port: int) -> str:
    page, _ = call(port, "GET", "/check", {})
    ticket = json.loads(re.findall(r'id="celwall-setup">(.*?)</script>', page)[0])["ticket"]

    def is_solved(puzzle: int, nonce: int) -> bool:
        digest = hashlib.sha256(bytes.fromhex(ticket["seed"]) + puzzle.to_bytes(4) + nonce.to_bytes(4)).digest()
        return bool(int.from_bytes(digest[:4]) >> (32 - ticket["bits"]) == 0)

    nonces = [next(n for n in itertools.count() if is_solved(puzzle, n)) for puzzle in range(ticket["puzzles"])]
    return call(port, "POST", "/.celwall/verify", {}, {"token": ticket["token"], "nonces": nonces})[1]


def fill(binary: str, folder: Path, origin: int, store: str) -> None:
    port, admin = free_port(), free_port()
    flags = f"--origin 127.0.0.1:{origin} --listen 127.0.0.1:{port} --admin-listen 127.0.0.1:{admin} --data-dir data"
    with listening([binary, "run", "../celwall.yaml", *flags.split()], port, folder, store):
        call(port, "GET", "/", {})
        token = {"Authorization": f"APIKey {(folder / 'data/admin.token').read_text().strip()}"}
        call(admin, "PATCH", "/waap/v1/domains/1", token, {"status": "active"})
        for kind, rule in RULES:
            call(admin, "POST", f"/waap/v1/domains/1/{kind}-rules", token, rule | {"name": "Saved", "enabled": True})
        call(admin, "DELETE", "/waap/v1/domains/1/advanced-rules/4", token)
        for client in ["192.0.2.1", "192.0.2.2"]:
            call(port, "GET", "/trap", {"X-Forwarded-For": client})
        call(admin, "POST", "/waap/v2/ip-reputation/clear-local-tags", token, [{"ip": "192.0.2.2", "domain_id": 1}])
        (folder / "pass").write_text(earn_pass(port))


def main() -> None:
    binary = str(Path(sys.argv[1]).resolve())
    version = subprocess.check_output([binary, "--version"], text=True).split()[1]
    publisher = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Publisher)
    threading.Thread(target=publisher.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch:
        root, port = Path(scratch), free_port()
        (root / "celwall.yaml").write_text(CONFIG.replace("PORT", str(publisher.server_port)))
        alone, fleet = root / "alone", root / "fleet"
        alone.mkdir()
        fleet.mkdir()
        fill(binary, alone, publisher.server_port, "embedded")
        redis = [shutil.which("redis-server") or "redis-server", "--bind", "127.0.0.1", "--port", str(port)]
        with listening([*redis, "--save", "3600 1"], port, fleet):
            fill(binary, fleet, publisher.server_port, f"redis://127.0.0.1:{port}")
        # It refuses to write over a release that has been saved.
        shutil.copytree(root, Path(__file__).parent / version)


if __name__ == "__main__":
    main()
