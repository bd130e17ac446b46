"""Judges each step, and prints a line for it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from .browser import Browser
from .celwall import Celwall
from .checks import Failure


class Report:
    def __init__(self, application: str, browser: Browser, celwall: Celwall, evidence: Path) -> None:
        self._application = application
        self._browser = browser
        self._celwall = celwall
        self._evidence = evidence
        self.failures = 0
        self.false_alarms = 0

    @contextmanager
    def step(self, name: str, kind: Literal["honest", "monitored", "attack"] = "honest") -> Iterator[None]:
        """Runs a step. celwall must pass an honest one and refuse an attack; it may object to a monitored one."""
        problems = []
        try:
            yield
        except Failure as failure:
            problems.append(str(failure))
        refusals = self._celwall.take_refusals()
        if kind == "attack" and not refusals:
            problems.append("celwall refused nothing")

        if refusals and kind == "honest":
            self._fail("REFUSED", name, refusals + problems)
        elif problems:
            self._fail("FAILED", name, problems)
        elif refusals and kind == "monitored":
            self.false_alarms += 1
            self._print("alarm", name, refusals)
        else:
            self._print("ok", name, [])

    def note(self, text: str) -> None:
        for line in text.splitlines():
            print(f"{'':10}{line}", flush=True)

    def _print(self, outcome: str, name: str, details: list[str]) -> None:
        print(f"{outcome:8}{self._application}: {name}", flush=True)
        self.note("\n".join(dict.fromkeys(details)))

    def _fail(self, outcome: str, name: str, details: list[str]) -> None:
        self.failures += 1
        self._print(outcome, name, details)
        self._evidence.mkdir(parents=True, exist_ok=True)
        with suppress(Failure, OSError):
            (self._evidence / (re.sub(r"\W+", "-", name) + ".png")).write_bytes(self._browser.screenshot())
