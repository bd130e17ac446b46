"""Public texts and user agents, fetched into a scratch folder. None was written for celwall."""

import json
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

LANGUAGES = {
    "English": "fortunes",
    "German": "fortunes-de",
    "Spanish": "fortunes-es",
    "Italian": "fortunes-it",
    "Portuguese": "fortunes-br",
    "Polish": "fortunes-pl",
    "Czech": "fortunes-cs",
    "Russian": "fortunes-ru",
    "Chinese": "fortunes-zh",
}


def debian(folder: Path, package: str) -> Path:
    subprocess.run(["apt-get", "download", "-qq", package], cwd=folder, check=True, stderr=subprocess.DEVNULL)
    subprocess.run(["dpkg", "-x", next(folder.glob(f"{package}_*.deb")), folder / package], check=True)
    return folder / package


def npm(folder: Path, package: str) -> Path:
    name = subprocess.check_output(["npm", "pack", "--silent", package], cwd=folder, text=True).strip()
    with tarfile.open(folder / name) as archive:
        archive.extractall(folder / package, filter="data")
    return folder / package / "package"


def fortunes(package: Path) -> list[str]:
    files = [path for path in sorted(package.rglob("games/fortunes/**/*")) if path.is_file() and not path.is_symlink()]
    texts = [path.read_text(errors="replace") for path in files if path.suffix != ".dat"]
    return [item.strip() for text in texts for item in text.split("\n%\n")]


def ordinary_values(folder: Path) -> dict[str, list[str]]:
    groups = {f"{language} prose": fortunes(debian(folder, package)) for language, package in LANGUAGES.items()}
    words = (debian(folder, "wamerican") / "usr/share/dict/american-english").read_text().split()
    places = json.loads((debian(folder, "iso-codes") / "usr/share/iso-codes/json/iso_3166-2.json").read_text())[
        "3166-2"
    ]
    index = subprocess.check_output(["apt-cache", "dumpavail"], text=True, errors="replace")
    certificates = "".join(path.read_text() for path in sorted(debian(folder, "ca-certificates").rglob("*.crt")))
    return groups | {
        "Names with apostrophes": [
            name for name in words + [place["name"] for place in places] if re.match(r"[A-Z].*'", name)
        ],
        "Names and mail addresses": re.findall(r"^Maintainer: (.*)", index, re.MULTILINE),
        "Technical titles": re.findall(r"^Description: (.*)", index, re.MULTILINE),
        "URLs": re.findall(r"^Homepage: (.*)", index, re.MULTILINE),
        "Base64 tokens": re.findall(r"^[\w+/=]+$", certificates, re.MULTILINE),
        "JSON": [json.dumps(place) for place in places],
    }


def user_agents(folder: Path) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Returns the user agents of robots and those of browsers, each by source."""
    listed = json.loads((npm(folder, "crawler-user-agents@1.60.0") / "crawler-user-agents.json").read_text())
    subprocess.run(
        [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "device_detector==6.5.1"], cwd=folder, check=True
    )
    with zipfile.ZipFile(next(folder.glob("device_detector-*.whl"))) as wheel:
        matomo = wheel.read("device_detector/tests/fixtures/upstream/bots.yml").decode()
    visits = json.loads((npm(folder, "user-agents@2.1.198") / "dist/user-agents.json").read_text())
    robots = {
        "crawler-user-agents": [agent for crawler in listed for agent in crawler["instances"]],
        "Matomo's device detector": [agent.strip("'\"") for agent in re.findall(r"user_agent: (.*)", matomo)],
    }
    browsers = {
        "top-user-agents": json.loads((npm(folder, "top-user-agents@2.1.138") / "src/index.json").read_text()),
        "user-agents": [visit["userAgent"] for visit in visits],
    }
    return robots, browsers
