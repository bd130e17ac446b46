"""A private copy of Debian's WordPress, with a MariaDB of its own."""

import getpass
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .checks import Failure, wait_for
from .servers import serve, serve_php

CONFIG = """<?php
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/mariadb.sock');
define('DB_CHARSET', 'utf8mb4');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
"""

PLUGIN = """<?php
// WP_HTTP_BLOCK_EXTERNAL alone still looks names up.
add_filter('pre_http_request', fn() => new WP_Error('offline', 'This site is offline.'));
add_filter('pre_wp_mail', '__return_true');
// PHP's server sends unknown paths to index.php, as mod_rewrite would.
add_filter('got_url_rewrite', '__return_true');
// One address writes every comment, within seconds.
add_filter('comment_flood_filter', '__return_false', 99);
"""


@dataclass
class Site:
    root: Path
    port: int
    socket: Path

    def sql(self, statement: str) -> str:
        options = ["--no-defaults", f"--socket={self.socket}", "--user=root", "--default-character-set=utf8mb4"]
        command = ["mariadb", *options, "--batch", "--raw", "--skip-column-names", "--execute", statement]
        result = subprocess.run(command, capture_output=True, check=False)
        if result.returncode != 0:
            raise Failure(result.stderr.decode().strip())
        return result.stdout.decode().removesuffix("\n").replace("\r\n", "\n")

    def option(self, name: str) -> str:
        return self.sql(f"SELECT option_value FROM wordpress.wp_options WHERE option_name = '{name}'")

    def newest_post(self, condition: str, column: str = "post_content") -> str:
        return self.sql(f"SELECT {column} FROM wordpress.wp_posts WHERE {condition} ORDER BY ID DESC LIMIT 1")

    def wait_for_post(self, condition: str, text: str) -> None:
        wait_for(f"a post with {condition} to hold {text!r}", lambda: text in self.newest_post(condition))

    def newest_comment(self) -> str:
        return self.sql("SELECT comment_content FROM wordpress.wp_comments ORDER BY comment_ID DESC LIMIT 1")


@contextmanager
def start_site(folder: Path) -> Iterator[Site]:
    root = shutil.copytree("/usr/share/wordpress", folder / "wordpress", ignore=shutil.ignore_patterns(".htaccess"))
    (root / "wp-config.php").write_text(CONFIG)
    (root / "wp-content/mu-plugins").mkdir()
    (root / "wp-content/mu-plugins/testing.php").write_text(PLUGIN)

    socket = folder / "mariadb.sock"
    (folder / "mariadb").mkdir()
    # Only this user can enter the folder, so the database needs no accounts.
    options = ["--skip-networking", "--skip-grant-tables", f"--user={getpass.getuser()}", "--innodb-log-file-size=8M"]
    command = ["mariadbd", "--no-defaults", f"--datadir={folder / 'mariadb'}", f"--socket={socket}", *options]
    with serve(command, socket, folder / "mariadb.log"), serve_php(root) as port:
        site = Site(root, port, socket)
        site.sql("CREATE DATABASE wordpress")
        yield site
