#!/bin/sh
# Rebuilds the built-in address data from Debian's tor-geoipdb and libloc-database packages.
# It downloads the current ones, unless it is given a folder that holds the two .deb files.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
packages=$(realpath "${1:-$work}")
cd "$(dirname "$0")/.."

# A stable release never updates libloc-database, so it comes from unstable. The system's own apt state is not touched.
apt_unstable() {
    apt-get -qq -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- \
        -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work" "$@"
}

if [ $# -eq 0 ]; then
    # shellcheck disable=SC2016 # apt expands this.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror unstable main" >"$work/sources.list"
    mkdir -p "$work/lists/partial"
    (cd "$work" && apt-get -qq download tor-geoipdb && apt_unstable update && apt_unstable download libloc-database)
fi
for package in "$packages"/tor-geoipdb_*.deb "$packages"/libloc-database_*.deb; do
    dpkg-deb --extract "$package" "$work"
    dpkg-deb --show "$package"
done
cargo run --quiet --example build-geoip -- "$work/usr/share/tor" "$work/usr/share/libloc-location/location.db" geoip

grep -E '^# (Generated|Vendor|License):' "$work/usr/share/tor/geoip"
echo "Check geoip/README.md against the lines above, and run: cargo test --test behaviour geoip"
