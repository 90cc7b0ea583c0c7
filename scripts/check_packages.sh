#!/usr/bin/env bash
# Installs the last commit as users would, from a wheel and from git, and runs the demo from an empty folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

git clone --quiet "$root" "$scratch/source"
"$root/.venv/bin/python" -m build --wheel --outdir "$scratch/dist" "$scratch/source" >/dev/null
rm -rf "$scratch/source"

for package in "$scratch"/dist/*.whl "git+file://$root"; do
    echo "== $package"
    rm -rf "$scratch/venv"
    "${PYTHON:-python3}" -m venv "$scratch/venv"
    "$scratch/venv/bin/pip" install --quiet "$package"
    (cd "$(mktemp -d "$scratch/empty.XXXX")" && "$scratch/venv/bin/geolayer" demo)
done
