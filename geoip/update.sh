#!/bin/sh
# Rebuilds countries.bin.gz from Debian's current tor-geoipdb package.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

(cd "$work" && apt-get download tor-geoipdb && dpkg-deb --extract tor-geoipdb_*.deb .)
cargo run --quiet --example build-geoip -- "$work/usr/share/tor" geoip/countries.bin.gz

echo "Check geoip/README.md against the data's own header:"
grep -E '^# (Generated|Vendor|License):' "$work/usr/share/tor/geoip"
