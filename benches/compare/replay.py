"""Times `celwall replay` on a generated log, under the comparison's 100 rules."""

import json
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import peers
import workload

LINES = 2_000_000


def line(number: int) -> str:
    """Makes one log line. Requests come from 65,536 addresses, at 1,000 a second. One in 50 matches a rule."""
    clock = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_767_225_600 + number // 1000))
    target = "/legacy4/index.php" if number % 50 == 0 else f"/products/{number % 5000}/reviews?sort=newest&page=2"
    headers = workload.REQUEST["headers"]
    client = f"198.18.{number // 256 % 256}.{number % 256}"
    return f'{client} - - [{clock}] "GET {target} HTTP/1.1" 200 1024 "{headers["Referer"]}" "{headers["User-Agent"]}"\n'


with tempfile.TemporaryDirectory() as folder:
    binary, _, config = peers.celwall(peers.Setup(Path(folder), port=0, origin_port=1, rules=100))
    with open(f"{folder}/access.log", "w") as log:
        log.writelines(map(line, range(LINES)))
    start = time.monotonic()
    report = json.loads(subprocess.check_output([binary, "replay", config, log.name, "--json"]))
    seconds = time.monotonic() - start
    if (report["requests"], report["actions"]["block"]) != (LINES, LINES // 50):
        raise SystemExit(f"The verdicts are wrong: {report['actions']}")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{LINES / seconds:,.0f} lines a second, in {peak:.0f} MiB")
