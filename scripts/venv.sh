#!/bin/sh
# Installs a requirements file into .venv.
set -eu
[ -x .venv/bin/pip ] || python3 -m venv .venv
.venv/bin/pip install --quiet --disable-pip-version-check --requirement "$1"
