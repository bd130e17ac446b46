"""Headless Chromium, driven over WebDriver. No name resolves, so it reaches only loopback."""

import base64
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .checks import Failure, wait_for
from .servers import free_port, request, serve

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--window-size=1280,900",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, port: int) -> None:
        self._port = port
        self._session = ""
        flags = [*FLAGS, "--no-sandbox"] if os.geteuid() == 0 else FLAGS
        options = {"goog:chromeOptions": {"args": flags}, "unhandledPromptBehavior": "accept"}
        self._session = "/" + self._call("POST", "", {"capabilities": {"alwaysMatch": options}})["sessionId"]

    def _call(self, method: str, path: str, body: object = None) -> Any:
        encoded = None if body is None else json.dumps(body).encode()
        status, reply = request(self._port, method, f"/session{self._session}{path}", encoded)
        value = json.loads(reply)["value"]
        if status != 200:
            raise Failure(value["message"].splitlines()[0])
        return value

    def visit(self, url: str) -> None:
        self._call("POST", "/url", {"url": url})

    def evaluate(self, expression: str, *arguments: object) -> Any:
        """The value of a JavaScript expression, awaited if it is a promise. It can read `arguments`."""
        return self._call("POST", "/execute/sync", {"script": f"return {expression.strip()}", "args": arguments})

    def wait_until(self, expression: str, *arguments: object) -> None:
        """Waits for an expression to be true, through any navigation meanwhile."""

        def holds() -> bool:
            with suppress(Failure):
                return bool(self.evaluate(f"Boolean({expression})", *arguments))
            return False

        wait_for(f"{expression} {arguments or ''}", holds)

    def wait_for_text(self, text: str, selector: str = "body") -> None:
        self.wait_until("document.querySelector(arguments[0]).innerText.includes(arguments[1])", selector, text)

    def status(self) -> int:
        """The HTTP status of the page that is shown."""
        return int(self.evaluate("performance.getEntriesByType('navigation')[0].responseStatus"))

    def _element(self, selector: str) -> str:
        self.wait_until("document.querySelector(arguments[0])", selector)
        (handle,) = self._call("POST", "/element", {"using": "css selector", "value": selector}).values()
        return f"/element/{handle}"

    def click(self, selector: str) -> None:
        self._call("POST", f"{self._element(selector)}/click", {})

    def submit(self, selector: str) -> None:
        """Clicks, and waits for the page that the click leads to."""
        self.evaluate("window.isOldPage = true")
        self.click(selector)
        self.wait_until("!window.isOldPage && document.readyState == 'complete'")

    def fill(self, fields: dict[str, str]) -> None:
        """Replaces the text of each selector's field, as pasting would."""
        for selector, text in fields.items():
            self._element(selector)
            self.evaluate(
                """Object.assign(document.querySelector(arguments[0]), {value: arguments[1]})
                    .dispatchEvent(new Event('input', {bubbles: true}))""",
                selector,
                text,
            )

    def choose_file(self, selector: str, file: Path) -> None:
        self._call("POST", f"{self._element(selector)}/value", {"text": str(file)})

    def forget_cookies(self) -> None:
        self._call("POST", "/goog/cdp/execute", {"cmd": "Network.clearBrowserCookies", "params": {}})

    def screenshot(self) -> bytes:
        return base64.b64decode(self._call("GET", "/screenshot"))

    def close(self) -> None:
        with suppress(Failure, OSError):
            self._call("DELETE", "")


@contextmanager
def open_browser(folder: Path) -> Iterator[Browser]:
    port = free_port()
    with serve(["chromedriver", f"--port={port}"], port, folder / "chromedriver.log", {"TMPDIR": str(folder)}):
        browser = Browser(port)
        try:
            yield browser
        finally:
            browser.close()
