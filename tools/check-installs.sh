#!/usr/bin/env bash
# Installs cwcore into new environments outside the checkout, and runs the demo in each.
# The three routes also cover the three builds: gcc, clang, and no OpenMP.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

check() { # name, what to install
    "${PYTHON:-python3}" -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check --no-compile "$2"
    # With this PATH there is no compiler.
    PATH="$work/$1/bin" cwcore --version | tee "$1.version"
    PATH="$work/$1/bin" cwcore demo > "$1.out" 2> "$1.err"
    grep "^A candidate" "$1.out"
}

(
    check wheel "$root"/dist/*.whl
    ldd wheel/lib/*/site-packages/cwcore/_ext/kernels*.so | grep "cwcore.libs/libgomp"
    CWCORE_NO_OPENMP=1 check sdist "$root"/dist/*.tar.gz
    grep "without OpenMP" sdist.err
) &
first=$!
CC=clang LDSHARED="clang -shared" check git "git+file://$root"
grep "threads" git.version
wait "$first"
echo "The wheel, the sdist and the git URL all install and run."
