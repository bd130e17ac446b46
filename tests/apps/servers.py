"""Starts servers on loopback, and makes sure that they end."""

import http.client
import os
import signal
import socket
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from .checks import PATIENCE_SECONDS, Failure, wait_for


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(address: int | Path) -> bool:
    """Whether a port of loopback, or a Unix socket, takes connections."""
    with socket.socket(socket.AF_INET if isinstance(address, int) else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", address) if isinstance(address, int) else str(address)) == 0


def request(port: int, method: str, path: str, body: bytes | None = None) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=2 * PATIENCE_SECONDS)) as connection:
        connection.request(method, path, body)
        response = connection.getresponse()
        return response.status, response.read()


@contextmanager
def serve(
    command: Sequence[str | Path], address: int | Path, log: Path, environment: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Runs a server, and its children, from when it listens until the block ends."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            cwd=log.parent,
            env={"PATH": f"{os.environ['PATH']}:/usr/sbin", "HOME": str(log.parent), **(environment or {})},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        wait_for(f"{command[0]} to listen", lambda: process.poll() is not None or is_listening(address))
        if process.poll() is not None:
            raise Failure(f"{command[0]} did not start:\n{log.read_text()}")
        yield
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(PATIENCE_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def serve_php(root: Path) -> Iterator[int]:
    """Serves a folder with PHP's own web server, and yields the port."""
    port = free_port()
    settings = ["opcache.enable_cli=1", "opcache.revalidate_freq=0", f"session.save_path={root.parent}"]
    command = ["php", *(f"-d{setting}" for setting in settings), "-S", f"127.0.0.1:{port}", "-t", str(root)]
    with serve(command, port, root.parent / "php.log", {"PHP_CLI_SERVER_WORKERS": "4"}):
        yield port
