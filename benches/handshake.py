"""Times the handshake's proof of work in Chromium, at the default difficulty. Run it with `make bench-handshake`."""

import os
import tempfile
import time
from pathlib import Path
from statistics import median

from apps.browser import open_browser
from apps.servers import free_port, serve

BINARY = Path(__file__).resolve().parents[1] / "target/release/celwall"
PROFILES = 21
# Nothing listens at the origin, so the 502 page shows that the browser has passed.
CONFIG = """
origin: http://127.0.0.1:1
admin: {listen: "127.0.0.1:0"}
rules: [{name: Challenge everyone, source: "true", action: handshake}]
"""


def time_one_visit(folder: Path, url: str) -> float:
    with open_browser(folder) as browser:
        # A new browser is still busy starting.
        time.sleep(1)
        started = time.time()
        browser.visit(url)
        browser.wait_until("performance.getEntriesByType('navigation')[0].responseStatus == 502")
        # The page's own clock leaves out the delay of polling.
        return float(browser.evaluate("performance.timeOrigin")) / 1000 - started


def main() -> None:
    # The browser inherits this, and so has one core.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as scratch:
        folder, port = Path(scratch), free_port()
        (folder / "celwall.yaml").write_text(CONFIG)
        with serve([BINARY, "run", "celwall.yaml", "--listen", f"127.0.0.1:{port}"], port, folder / "celwall.log"):
            seconds = [time_one_visit(folder, f"http://127.0.0.1:{port}/") for _ in range(PROFILES)]
    print(f"{PROFILES} new browsers passed: median {median(seconds):.2f} s, slowest {max(seconds):.2f} s")


if __name__ == "__main__":
    main()
