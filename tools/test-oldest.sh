#!/usr/bin/env bash
# Tests the wheel with the lowest version that each dependency allows.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mapfile -t lowest < <(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' "$root/pyproject.toml")
"${PYTHON:-python3}" -m venv "$work/venv"
"$work/venv/bin/pip" install --quiet --disable-pip-version-check --no-compile "${lowest[@]}" \
    "$root"/dist/*.whl mpmath pytest pytest-xdist
cp -r "$root/tests" "$root/pyproject.toml" "$work"
cd "$work"
venv/bin/pytest -q -n 2 tests/base tests/formats tests/readers/test_feather.py \
    tests/readers/test_catalogue.py tests/likelihood/test_correlation.py tests/plots/test_canvas.py
venv/bin/cwcore demo --out run > /dev/null
venv/bin/cwcore report run
