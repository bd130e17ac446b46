"""Searches for the request body that costs the most CPU to inspect under `preset:injection`."""

import itertools
import json
import os
from collections.abc import Callable
from statistics import median

import peers
from server import Server, running

SIZE = 128 << 10
FINALISTS = 10
FINAL_TRIALS = 21
# Each of these makes a decoder or a detector do some work. A pattern is two of them.
FRAGMENTS = ["'" * 8, '"', "%2541", "<a ", "/*", "(", "`", ";a ", "|", "{{", "${", "../", "1 or ", "\\u0041", "\n", "a"]
FORM = "application/x-www-form-urlencoded"


def repeated(unit: str) -> str:
    """Repeats a string to just under the size that is inspected."""
    return unit * ((SIZE - 256) // len(unit))


def part(value: str) -> str:
    return f"--b\r\nContent-Disposition: form-data; name=a\r\n\r\n{value}\r\n"


# Each format's content type, and how to make a body from a pattern.
FORMATS: dict[str, tuple[str, Callable[[str], str]]] = {
    "A form of many fields": (FORM, lambda pattern: repeated(f"a={pattern}&")),
    "A form of one field": (FORM, lambda pattern: f"a={repeated(pattern)}"),
    "JSON": ("application/json", lambda pattern: f"[{repeated(json.dumps(pattern) + ',')}1]"),
    "XML": ("application/xml", lambda pattern: f"<a>{repeated(f'<b><![CDATA[{pattern}]]></b>')}</a>"),
    "Multipart": ("multipart/form-data; boundary=b", lambda pattern: f"{repeated(part(pattern))}--b--\r\n"),
}


def cost(server: Server, name: str, pattern: str, trials: int) -> float:
    """The median CPU for one request, in milliseconds."""
    content_type, make = FORMATS[name]
    request = {"method": "POST", "headers": {"Content-Type": content_type}, "body": make(pattern)}
    samples = []
    for _ in range(trials):
        before = server.cpu_seconds()
        if (status := server.status(request)) not in (200, 403):
            raise SystemExit(f"{name} with {pattern!r} got the status {status}")
        samples.append((server.cpu_seconds() - before) * 1e3)
    return median(samples)


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    patterns = ["".join(pair) for pair in itertools.product(FRAGMENTS, repeat=2)]
    with running(peers.origin, 1, 0) as origin, running(peers.injection_preset, origin.setup.port, 0) as server:
        print(
            f"Each format has {len(patterns)} bodies.\n\n| Format | Most expensive pattern | CPU, ms |\n|---|---|--:|"
        )
        for name in FORMATS:
            screened = sorted((cost(server, name, pattern, 1), pattern) for pattern in patterns)
            highest, worst = max((cost(server, name, each, FINAL_TRIALS), each) for _, each in screened[-FINALISTS:])
            print(f"| {name} | `{json.dumps(worst)}` | {highest:.1f} |")


if __name__ == "__main__":
    main()
