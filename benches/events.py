"""Fills an events.db for the endurance benchmark. Usage: events.py FILE COUNT"""

import random
import sqlite3
import sys
import time
from collections.abc import Iterator

INSERT = """INSERT INTO events (weight, time, reference_id, domain, domain_id, rule_id, rule_name, phase, action,
    enforced, client_ip, country, method, host, path, status, user_agent, tags)
    VALUES (1, ?, ?, '*', 1, ?, ?, 'access', 'block', 1, ?, ?, 'GET', 'example.test', ?, 403, ?, '["scanner"]')"""


def events(count: int) -> Iterator[tuple[int | str, ...]]:
    """The last 50 minutes of 50,000 clients. One event in ten is from 192.0.2.1."""
    pick = random.Random(1)
    clients = [".".join(str(pick.randrange(1, 224)) for _ in range(4)) for _ in range(50_000)]
    start = time.time() - 3000
    for number in range(count):
        rule = pick.randrange(1, 20)
        yield (
            int((start + 3000 * number / count) * 1e6),
            f"{pick.getrandbits(96):024x}",
            rule,
            f"Rule {rule}",
            "192.0.2.1" if number % 10 == 0 else pick.choice(clients),
            pick.choice(["US", "DE", "CN", "BR", "FR"]),
            f"/wp-content/plugins/{pick.randrange(5000)}/readme.txt",
            f"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/{pick.randrange(100, 140)}.0 Safari/537.36",
        )


if __name__ == "__main__":
    database = sqlite3.connect(sys.argv[1])
    database.execute("PRAGMA cache_size = -300000")
    with database:
        database.executemany(INSERT, events(int(sys.argv[2])))
    database.close()
