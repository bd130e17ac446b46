#!/bin/sh
# Rebuilds characters.pcm from Debian's asterisk-core-sounds-en-wav package. Needs sox.
set -eu
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

(cd "$work" && apt-get download asterisk-core-sounds-en-wav && dpkg-deb --extract ./*.deb .)
sounds=$work/usr/share/asterisk/sounds/en_US_f_Allison

for name in digits/2 digits/3 digits/4 digits/5 digits/6 digits/7 digits/9 \
    letters/h letters/k letters/l letters/m letters/r letters/u letters/w letters/x letters/y; do
    sox --no-dither "$sounds/$name.wav" -t raw -r 8000 -c 1 -e signed -b 8 - norm -1 pad 0 1 trim 0 7200s
done >characters.pcm
