"""Starts the debug binary in front of a small origin."""

import http.client
import http.server
import re
import socket
import subprocess
import threading
import time
from pathlib import Path

import gcore
import pytest

BINARY = Path(__file__).parents[2] / "target/debug/celwall"
CONFIG = """
listen: 127.0.0.1:0
admin: {listen: "127.0.0.1:0", token: secret}
store: ${STORE}
client_ip: {trusted_proxies: [127.0.0.1]}
domains:
  - {id: 1, name: shop.test, aliases: [www.shop.test], origin: "${ORIGIN}"}
  - id: 2
    name: blog.test
    origin: ${ORIGIN}
    rules:
      - {name: From the file, source: "request.path == '/file'", action: block}
      - {name: Norway, conditions: [{country: {country_code: NO}}], action: captcha}
"""


class Origin(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(int(self.headers.get("Reply-Status", 200)))
        self.end_headers()
        self.wfile.write(b"origin")


class Celwall:
    def __init__(self, log):
        self.admin = re.search(r"admin port on (\S+)", log)[1]
        self.proxy = re.search(r"listening on http://(\S+)", log)[1]
        self.waap = self.client("secret").waap

    def client(self, token):
        return gcore.Gcore(api_key=token, base_url=self.admin, _strict_response_validation=True)

    def send(self, path, ip="192.0.2.1", method="GET", **headers):
        connection = http.client.HTTPConnection(self.proxy, timeout=30)
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, path, headers={"Host": "shop.test", "X-Forwarded-For": ip, **named})
        return connection.getresponse()

    def status(self, path, ip="192.0.2.1", **headers):
        return self.send(path, ip, **headers).status

    @staticmethod
    def wait_for(probe):
        """Polls until `probe` gives something true. Events and totals are written in the background."""
        deadline = time.monotonic() + 30
        while not (found := probe()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return found


@pytest.fixture(params=["embedded", "redis"])
def store(request, tmp_path):
    """Runs every test against the embedded store and against Redis."""
    if request.param == "embedded":
        yield "embedded"
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as redis:
        assert any("Ready to accept" in line for line in redis.stdout)
        yield f"redis://127.0.0.1:{port}"
        redis.kill()


@pytest.fixture
def celwall(tmp_path, store):
    origin = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Origin)
    threading.Thread(target=origin.serve_forever, args=[0.01], daemon=True).start()
    (tmp_path / "celwall.yaml").write_text(CONFIG)
    environment = {"ORIGIN": f"http://127.0.0.1:{origin.server_port}", "STORE": store}
    command = [BINARY, "run", tmp_path / "celwall.yaml"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        log = ""
        while "listening on" not in log:
            line = process.stderr.readline()
            assert line, log
            log += line
        yield Celwall(log)
        process.kill()
    origin.shutdown()
