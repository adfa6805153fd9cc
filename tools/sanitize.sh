#!/usr/bin/env bash
# Runs the tests of the compiled code under the address and undefined-behaviour sanitizers, on a
# copy of the checkout: sanitize.sh ENVIRONMENT [pytest arguments]
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$(cd "$1" && pwd)/bin/python
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$root"/{_ext,cwcore,tests,setup.py,pyproject.toml,README.md,LICENSE} "$work"
cd "$work"
rm -f cwcore/_ext/*.so

"$python" -m pip install --quiet --disable-pip-version-check "setuptools>=77" Cython
flags="-fsanitize=address,undefined -fno-sanitize-recover=all"
CC=gcc CFLAGS="$flags" LDFLAGS="$flags" "$python" setup.py --quiet build_ext --inplace
nm --dynamic cwcore/_ext/kernels*.so | grep __asan_init > /dev/null

[ $# -gt 0 ] || set -- tests/{ext,noise,likelihood,models,inference/test_mixture.py,simulation} \
    tests/analyses/test_{search,conditionals}.py
# Python keeps memory until it ends, so leaks are not reported.
export ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$work CWCORE_SHARED=${CWCORE_SHARED:-$root/../shared}
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    "$python" -m pytest -n 2 --capture=sys "$@"
