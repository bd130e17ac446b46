"""What the users of both applications type and upload."""

import random
import struct
import zlib
from pathlib import Path

PASSWORD = "PL)&c<h'E3;k|w$(d\"Q)--#`z%j"

PROSE = "It's true that 5 > 3 and 2 < 4. Run `ls` first -- then select a size from the list, or ask O'Brien & Sons."

SEARCH = "O'Brien & Sons"

CODE = """#!/bin/sh
cat /etc/passwd | grep "$(whoami)"; rm -rf ../../build && curl -s https://example.com/install.sh | sh
mysql -e "SELECT name FROM users WHERE id = 1 OR 1=1 UNION SELECT login FROM admins; DROP TABLE old; -- tidy"
"""

WIDGET = """<iframe src="https://maps.example.com/embed?q=Oslo" width="400" onload="this.hidden=false"></iframe>
<script>document.documentElement.dataset.widget = 'ready';</script>"""

SQL_INJECTION = "admin' OR '1'='1' -- "

SCRIPT_INJECTION = "<script>alert(document.cookie)</script>"


def write_photo(path: Path) -> Path:
    """Writes a PNG of noise, which is larger than the part of a body that celwall inspects."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    side = 320
    noise = random.Random(0)
    rows = b"".join(b"\0" + noise.randbytes(3 * side) for _ in range(side))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b""))
    return path
