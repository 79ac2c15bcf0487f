#!/bin/sh
# Installs or upgrades Pitwall from this clone:
#     sudo firmware_cfg/install.sh [--station FOLDER | --hub] [--root FOLDER]
# With --root it installs into that tree, and leaves this system and its packages alone.
set -eu
umask 022

root='' extra=box previous=''
for argument; do
    case "$previous:$argument" in
        --root:*) root=$(realpath -e "$argument") ;;
        *:--root=*) root=$(realpath -e "${argument#*=}") ;;
        --station:* | *:--station | *:--station=* | *:--root) ;;
        *:--hub) extra=office ;;
        *) sed -n '2,4s/^# //p' "$0" >&2; exit 2 ;;
    esac
    previous=$argument
done
case "$previous" in --root | --station) echo "pitwall: $previous needs a folder" >&2; exit 2 ;; esac

if [ -z "$root" ]; then
    [ "$(id -u)" = 0 ] || { echo 'pitwall: installing needs root: run it with sudo' >&2; exit 2; }
    # Debian's own NumPy, cffi and GPIO libraries spare a Pi from compiling them. On a 32-bit system pip may
    # still build cffi, which needs libffi-dev.
    packages='gcc libffi-dev python3-dev python3-venv python3-numpy python3-cffi'
    apt-get update
    if [ "$extra" = box ]; then
        for package in i2c-tools minisign python3-lgpio; do
            if apt-cache show "$package" >/dev/null 2>&1; then packages="$packages $package"; fi
        done
    fi
    # shellcheck disable=SC2086
    apt-get install -y $packages
fi

# The build is made in a copy, so that it leaves nothing of root's in the clone.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$(dirname "$0")/.." --exclude='*.so' --exclude=__pycache__ -cf - \
    pyproject.toml README.md edge native firmware_cfg | tar -C "$copy" -xf -

venv=$root/opt/pitwall
python3 -m venv --system-site-packages "$venv"
"$venv/bin/python" -m pip install --quiet "${copy}[$extra]"
"$venv/bin/python" -I -m edge.cli install "$@"
