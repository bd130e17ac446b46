"""Runs the dashboard's queries and the alerts' selectors on a Prometheus that scrapes celwall."""

import hashlib
import http.client
import itertools
import json
import math
import re
import select
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from apps.checks import wait_for
from apps.servers import free_port, request, serve

ROOT = Path(__file__).parents[1]
BINARY = ROOT / "target/debug/celwall"
DASHBOARD = json.loads((ROOT / "config/grafana/celwall.json").read_text())
# A collapsed row holds its panels.
PANELS = {
    panel["title"]: panel for top in DASHBOARD["panels"] for panel in (top["panels"] if top["type"] == "row" else [top])
}
VARIABLES = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
ALERTS = [
    rule
    for group in yaml.safe_load((ROOT / "config/prometheus/alerts.yaml").read_text())["groups"]
    for rule in group["rules"]
]
# The name has characters that Grafana must escape when the domain is selected.
SHOP = "*.shop.test"
CONFIG = """
listen: 127.0.0.1:${PORT}
admin: {listen: "127.0.0.1:${ADMIN_PORT}"}
store: redis://${REFUSING}
limits: {connections: 16}
tls:
  listen: 127.0.0.1:0
  certificates: [{cert: site.pem}]
  acme: {directory: "https://${REFUSING}/directory"}
lists:
  missing: {url: "${ORIGIN}/missing.txt"}
challenge:
  difficulty: 4
  captcha: {provider: turnstile, site_key: a, secret: b, verify_url: "${ORIGIN}/verify"}
domains:
  - name: "*.shop.test"
    origin: ["${ORIGIN}", "http://${REFUSING}"]
    routes: [{path: /files/, origin: "${ORIGIN}"}]
    rules:
      - {name: Block, source: "request.path == '/block'", action: block}
      - {name: Once, source: "request.path == '/once'", action: block}
      - {name: Handshake, source: "request.path == '/handshake'", action: handshake}
      - {name: Captcha, source: "request.path == '/captcha'", action: captcha}
      - {name: Fail, source: "request.path == '/fail' and int(request.path) > 0", action: block}
  - {name: down.test, origin: "http://${REFUSING}"}
"""
ROUNDS = 2


class Celwall:
    def __init__(self, port):
        self.port = port

    def send(self, path, host="www.shop.test", body=None):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request("POST" if body else "GET", path, body, {"Host": host})
            response = connection.getresponse()
            return response.status, response.read()

    def solve(self, challenge):
        ticket = json.loads(self.send(f"/.celwall/ticket/{challenge}")[1])

        def is_solved(puzzle, nonce):
            text = bytes.fromhex(ticket["seed"].zfill(32)) + puzzle.to_bytes(4, "big") + nonce.to_bytes(4, "big")
            return int.from_bytes(hashlib.sha256(text).digest()[:4], "big") >> (32 - ticket["bits"]) == 0

        nonces = [next(n for n in itertools.count() if is_solved(puzzle, n)) for puzzle in range(ticket["puzzles"])]
        solution = {"token": ticket["token"], "nonces": nonces, "answer": "a token"}
        return self.send("/.celwall/verify", body=json.dumps(solution))[0]

    def make_traffic_and_faults(self):
        expected = {"/": 200, "/block": 403, "/handshake": 403, "/captcha": 403, "/fail": 404, "/%": 400}
        assert {path: self.send(path)[0] for path in expected} == expected
        assert self.send("/", host="down.test")[0] == 502
        assert self.solve("handshake") == 200
        # The origin stands in for the provider, and answers a POST with 501.
        assert self.solve("captcha") == 503
        with ExitStack() as stack:
            idle = [stack.enter_context(socket.create_connection(("127.0.0.1", self.port))) for _ in range(20)]
            assert select.select(idle, [], [], 30)[0], "no connection was evicted"


class Prometheus:
    def __init__(self, port, instance):
        self.port = port
        self.instance = instance

    def get(self, path, parameters):
        status, body = request(self.port, "GET", f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, (parameters, body)
        return json.loads(body)["data"]

    def query(self, expression):
        return self.get("query", {"query": expression})["result"]

    def wait_for_scrape(self):
        """Returns once a scrape that began after this call is stored."""
        expression = f"timestamp(celwall_build_info) > {time.time()}"
        wait_for("a scrape", lambda: self.query(expression))

    def expand(self, expression, domain):
        """Replaces variables as Grafana does. With no domain, both variables are set to All."""
        values = {name: VARIABLES[name]["allValue"] for name in ["instance", "domain"]}
        if domain:
            chosen = {"instance": self.instance, "domain": domain}
            values = {name: re.sub(r"[.*]", r"\\\\\g<0>", value) for name, value in chosen.items()}
        values |= {"__rate_interval": "5m", "__range": "1h"}
        return re.sub(r"\$(\w+)", lambda found: values[found[1]], expression)

    def panel(self, title, domain=None):
        [target] = PANELS[title]["targets"]
        return self.query(self.expand(target["expr"], domain))


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    with ExitStack() as stack:
        # A socket that is bound and does not listen refuses connections, and no other program can take its port.
        refusing = stack.enter_context(socket.socket())
        refusing.bind(("127.0.0.1", 0))

        origin_port = free_port()
        command = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(origin_port)]
        stack.enter_context(serve(command, origin_port, folder / "origin.log"))

        celwall, admin_port, file = Celwall(free_port()), free_port(), folder / "celwall.yaml"
        file.write_text(CONFIG)
        command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=DNS:www.shop.test"
        pem = subprocess.check_output([*command.split(), "-keyout", "-"], stderr=subprocess.DEVNULL)
        (folder / "site.pem").write_bytes(pem)
        environment = {
            "PORT": str(celwall.port),
            "ADMIN_PORT": str(admin_port),
            "ORIGIN": f"http://127.0.0.1:{origin_port}",
            "REFUSING": f"127.0.0.1:{refusing.getsockname()[1]}",
        }
        stack.enter_context(serve([BINARY, "run", file], admin_port, folder / "celwall.log", environment))

        prometheus = Prometheus(free_port(), f"127.0.0.1:{admin_port}")
        [job] = yaml.safe_load((ROOT / "config/prometheus/prometheus.yaml").read_text())["scrape_configs"]
        job |= {"scrape_interval": "1s", "static_configs": [{"targets": [prometheus.instance]}]}
        (folder / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        command.append(f"--web.listen-address=127.0.0.1:{prometheus.port}")
        stack.enter_context(serve(command, prometheus.port, folder / "prometheus.log"))
        wait_for("Prometheus to be ready", lambda: request(prometheus.port, "GET", "/-/ready")[0] == 200)

        assert celwall.send("/once")[0] == 403
        file.write_text(CONFIG + "mistake: true\n")
        # A rate needs a scrape before an increment and one after it.
        for _ in range(ROUNDS):
            celwall.make_traffic_and_faults()
            prometheus.wait_for_scrape()
        wait_for("the refused reload", lambda: prometheus.query("celwall_reloads_total"))
        wait_for("the failed order", lambda: prometheus.query("celwall_acme_error_info"))
        yield prometheus


@pytest.mark.parametrize("title", PANELS)
@pytest.mark.parametrize("is_filtered", [False, True], ids=["all", "filtered"])
def test_every_query_of_a_panel_returns_data(prometheus, title, is_filtered):
    panel = PANELS[title]
    domain = ("down.test" if title == "Origin errors" else SHOP) if is_filtered else None
    assert panel["targets"]
    for target in panel["targets"]:
        results = prometheus.query(prometheus.expand(target["expr"], domain))
        assert results, target["expr"]
        labels = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
        for transformation in panel.get("transformations", []):
            labels |= set(transformation["options"]["renameByName"]) - {"Value"}
        for result in results:
            assert math.isfinite(float(result["value"][1])), target["expr"]
            assert labels <= set(result["metric"]), target["expr"]


def test_every_variable_offers_its_values(prometheus):
    offered = {}
    for name, variable in VARIABLES.items():
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            offered[name] = prometheus.get(f"label/{label}/values", {"match[]": prometheus.expand(selector, SHOP)})
    assert offered == {"instance": [prometheus.instance], "domain": [SHOP, "down.test"]}


def test_every_query_follows_the_variables():
    for panel in PANELS.values():
        for target in panel["targets"]:
            assert panel["datasource"]["uid"] == target["datasource"]["uid"] == "${datasource}"
            for selector in re.findall(r"celwall_\w+(?:{.*?})?", target["expr"]):
                assert 'instance=~"$instance"' in selector


def test_totals_include_a_counter_s_first_increment(prometheus):
    matches = {result["metric"]["rule"]: float(result["value"][1]) for result in prometheus.panel("Top rules")}
    assert matches == {"Once": 1, "Block": ROUNDS, "Handshake": ROUNDS, "Captcha": ROUNDS}


def test_the_summary_shows_the_faults(prometheus):
    expected = {"Nodes": 1, "Origins down": 1, "Bad config": 1, "No Redis": 1, "Broken rules": 0}
    assert {title: float(prometheus.panel(title)[0]["value"][1]) for title in expected} == expected


def test_the_domain_filter_leaves_out_other_domains(prometheus):
    assert float(prometheus.panel("Stopped", SHOP)[0]["value"][1]) > 0
    assert float(prometheus.panel("Stopped", "down.test")[0]["value"][1]) == 0


@pytest.mark.parametrize("alert", ALERTS, ids=lambda alert: alert["alert"])
def test_every_metric_and_label_that_an_alert_names_exists(prometheus, alert):
    selectors = re.findall(r"\b(?:celwall_\w+|up\b)(?:{.*?})?", alert["expr"])
    assert selectors
    labels = set()
    for selector in selectors:
        results = prometheus.query(selector)
        assert results, selector
        # A negative matcher also matches a series that lacks the label.
        assert set(re.findall(r"(\w+)[=!]", selector)) <= set(results[0]["metric"]), selector
        labels.update(*(result["metric"] for result in results))
    assert set(re.findall(r"\$labels\.(\w+)", str(alert["annotations"]))) <= labels
