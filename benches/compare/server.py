"""Starts a proxy, sends it requests, and measures its CPU, memory and latency."""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import workload
from peers import UNREACHABLE_LIMIT, Peer, Setup

LOAD_CORE, PROXY_CORE = sorted(os.sched_getaffinity(0))[:2]
CONNECTIONS = 64
WRK_REPORT = """
function done(summary)
    local errors = summary.errors
    print(summary.requests, summary.duration, errors.status, errors.connect + errors.read + errors.write)
end
"""


def pinned(core: int, command: list[str]) -> list[str]:
    return ["taskset", "--cpu-list", str(core), *command]


@dataclass(frozen=True)
class Server:
    setup: Setup
    pid: int

    def status(self, changes: dict[str, Any]) -> int:
        connection = http.client.HTTPConnection("127.0.0.1", self.setup.port, timeout=10)
        connection.request(
            changes.get("method", "GET"),
            changes.get("target", workload.REQUEST["target"]),
            changes.get("body"),
            headers=workload.REQUEST["headers"] | changes.get("headers", {}),
        )
        status = connection.getresponse().status
        connection.close()
        return status

    def cpu_seconds(self) -> float:
        """User and system time, of all threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        return int(Path(f"/proc/{self.pid}/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024

    def saturate(self, seconds: int, blocked: bool = False) -> tuple[float, float]:
        """Sends the workload's request at full speed, or one that a rule blocks."""
        changes = workload.rules(2)[1]["match"]["headers"] if blocked else {}
        return self.run_wrk(workload.wrk_script(changes), seconds, blocked)

    def run_wrk(
        self, lua: str, seconds: int, blocked: bool = False, connections: int = CONNECTIONS
    ) -> tuple[float, float]:
        """Returns microseconds of CPU for each request, and requests a second."""
        script = self.setup.write("load.lua", lua + WRK_REPORT)
        command = [
            "wrk",
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "-s",
            script,
            f"http://127.0.0.1:{self.setup.port}",
        ]
        before = self.cpu_seconds()
        report = subprocess.check_output(pinned(LOAD_CORE, command), text=True)
        spent = self.cpu_seconds() - before
        requests, micros, refused, failed = map(int, report.splitlines()[-1].split())
        if failed or refused != (requests if blocked else 0):
            raise SystemExit(f"wrk got the wrong answers:\n{report}")
        return spent * 1e6 / requests, requests * 1e6 / micros

    def latency(self, seconds: int, rate: int) -> tuple[float, float]:
        """The median and the 99th percentile at a fixed rate, in milliseconds."""
        headers = [f"-H{name}: {value}" for name, value in workload.REQUEST["headers"].items()]
        options = f"--no-tui --output-format json --latency-correction -w -c {CONNECTIONS} -z {seconds}s -q {rate}"
        url = f"http://127.0.0.1:{self.setup.port}{workload.REQUEST['target']}"
        report = json.loads(subprocess.check_output(pinned(LOAD_CORE, ["oha", *options.split(), *headers, url])))
        if list(report["statusCodeDistribution"]) != ["200"]:
            raise SystemExit(f"oha got the wrong answers: {report['statusCodeDistribution']}")
        return report["latencyPercentiles"]["p50"] * 1e3, report["latencyPercentiles"]["p99"] * 1e3


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(
    peer: Peer, origin_port: int, rules: int, limit: int = UNREACHABLE_LIMIT, core: int = PROXY_CORE
) -> Iterator[Server]:
    """Runs a server during a `with` block. Its output goes to a file, so that logging is part of its cost."""
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/output", "wb") as output:
        setup = Setup(Path(folder), free_port(), origin_port, rules, limit)
        process = subprocess.Popen(pinned(core, peer(setup)), stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + 60
            while not is_listening(setup.port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"{peer.__name__} did not start:\n{Path(output.name).read_text()}")
                time.sleep(0.02)
            yield Server(setup, process.pid)
        finally:
            process.kill()
            process.wait()
