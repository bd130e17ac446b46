"""A private copy of Debian's DokuWiki."""

import shutil
from pathlib import Path

DATA_FOLDERS = "attic cache index locks log media media_attic media_meta meta pages tmp"


def copy_site(folder: Path) -> Path:
    """Lays the wiki out as its makers ship it, ready for its installer, and returns its root."""
    # Debian's preload.php points at /etc, and the rest of these are the system wiki's own settings.
    system = shutil.ignore_patterns("preload.php", ".htaccess", "local.php", "*.auth.php", "plugins.local.php")
    root = folder / "dokuwiki"
    shutil.copytree("/usr/share/dokuwiki", root, ignore=system)
    shutil.copytree("/etc/dokuwiki", root / "conf", ignore=system)
    for name in DATA_FOLDERS.split():
        (root / "data" / name).mkdir(parents=True)
    with (root / "conf/dokuwiki.php").open("a") as defaults:
        defaults.write("\n$conf['savedir'] = './data';\n$conf['updatecheck'] = 0;\n$conf['dnslookups'] = 0;\n")
    return root
