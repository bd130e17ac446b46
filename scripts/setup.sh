#!/bin/sh
# Installs what a make target needs, or says exactly what to install.
# Usage: scripts/setup.sh build | test | bench | compare | apps
set -eu

if ! command -v cargo >/dev/null; then
    echo "celwall needs Rust 1.91 or later; see https://www.rust-lang.org/tools/install" >&2
    exit 1
fi

# Each row: the targets that need it, a command or a file that proves it, and its package for apt, dnf and brew.
needs() {
    cat <<'TABLE'
build,test,bench,compare cc                             build-essential                   gcc          gcc
build,test,bench,compare c++                            build-essential                   gcc-c++      gcc
build,test,bench,compare cmake                          cmake                             cmake        cmake
test                     shellcheck                     shellcheck                        ShellCheck   shellcheck
test                     npm                            npm                               npm          node
test,apps                chromedriver                   chromium-driver                   chromedriver chromedriver
test                     libnss_wrapper.so              libnss-wrapper                    nss_wrapper  -
test                     libfaketimeMT.so.1             libfaketime                       libfaketime  -
test,compare             redis-server                   redis-server                      redis        redis
test,compare             openssl                        openssl                           openssl      openssl
test                     pebble-challtestsrv            pebble                            -            -
test                     luacheck                       lua-check                         luacheck     luacheck
test                     promtool                       prometheus                        prometheus   prometheus
test                     prometheus                     prometheus                        prometheus   prometheus
test,bench,compare,apps  python3                        python3-venv                      python3      python
bench                    curl                           curl                              curl         curl
test,bench,compare       nginx                          nginx-light                       nginx        nginx
bench,compare            wrk                            wrk                               wrk          wrk
bench,compare            h2load                         nghttp2-client                    -            -
compare                  strace                         strace                            -            -
compare                  haproxy                        haproxy                           haproxy      haproxy
compare                  ngx_http_lua_module.so         libnginx-mod-http-lua             -            -
compare                  ngx_http_modsecurity_module.so libnginx-mod-http-modsecurity     -            -
compare                  /etc/modsecurity/crs           modsecurity-crs                   -            -
apps                     mariadbd                       mariadb-server-core               -            -
apps                     mariadb                        mariadb-client-core               -            -
apps                     php                            php-cli                           -            -
apps                     mbstring.so                    php-mbstring                      -            -
apps                     /usr/share/wordpress/index.php wordpress                         -            -
apps                     themes/twentytwentyone         wordpress-theme-twentytwentyone   -            -
apps                     themes/twentytwentythree       wordpress-theme-twentytwentythree -            -
apps                     /usr/share/dokuwiki/doku.php   dokuwiki                          -            -
TABLE
}

if command -v apt-get >/dev/null; then
    column=3 install="apt-get install -y --no-install-recommends"
elif command -v dnf >/dev/null; then
    column=4 install="dnf install -y"
elif command -v brew >/dev/null; then
    column=5 install="brew install"
else
    column=2 install=""
fi

is_installed() {
    case $1 in
    *.so | *.so.1) [ "$(uname)" != Linux ] || find /usr/lib /usr/lib64 -maxdepth 3 -name "$1" 2>/dev/null | grep -q . ;;
    /*) [ -e "$1" ] ;;
    themes/*) [ -e "/usr/share/wordpress/wp-content/$1" ] ;;
    # Debian ships Python without the part that makes environments.
    python3) python3 -c 'import ensurepip' 2>/dev/null ;;
    *) command -v "$1" >/dev/null ;;
    esac
}

PATH=$PATH:/usr/sbin
missing=$(needs | awk -v target="$1" -v column="$column" '$1 ~ target { print $2, $column }' | while read -r proof package; do
    is_installed "$proof" || echo "$package"
done | sort -u | xargs)

if [ "$1" = test ]; then
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
fi
if [ "$1" = compare ]; then
    [ "$column" = 3 ] || { echo "The comparison needs Debian's packages of its peers." >&2 && exit 1; }
    command -v oha >/dev/null || cargo install --locked oha --version 1.14.0
fi
if [ "$1" = apps ] && [ "$column" != 3 ]; then
    echo "These tests need Debian's packages of WordPress and DokuWiki." >&2
    exit 1
fi
[ -n "$missing" ] || exit 0

if [ -z "$install" ]; then
    echo "Install these with your package manager, then try again: $missing" >&2
    exit 1
fi
as_root=""
[ "$(id -u)" = 0 ] || [ "$column" = 5 ] || as_root="sudo"
had_apache=$(ls /etc/init.d/apache2 2>/dev/null || true)
had_prometheus=$(command -v prometheus || true)
echo "Installing $missing" >&2
if [ "$column" = 3 ]; then
    $as_root apt-get update -qq || true
fi
# shellcheck disable=SC2086 # The lists are meant to split into words.
if ! $as_root env DEBIAN_FRONTEND=noninteractive $install $missing; then
    printf '\nThat did not work. Run this as root, then try again:\n\n    %s %s\n\n' "$install" "$missing" >&2
    exit 1
fi
# Debian's WordPress brings in Apache if there is no web server, and Debian starts it. The tests do not use it.
if [ "$1" = apps ] && [ -z "$had_apache" ] && [ -e /etc/init.d/apache2 ]; then
    $as_root invoke-rc.d apache2 stop || true
    $as_root update-rc.d apache2 disable
fi
# Debian also starts Prometheus, on celwall's admin port. The tests start their own.
if [ "$column" = 3 ] && [ -z "$had_prometheus" ] && command -v prometheus >/dev/null; then
    $as_root invoke-rc.d prometheus stop || true
    $as_root update-rc.d prometheus disable
fi
