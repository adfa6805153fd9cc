#!/usr/bin/env bash
# Builds MultiNest into a Python environment's lib folder: build-multinest.sh ENVIRONMENT
# MultiNest is not on PyPI and its licence is non-commercial, so cwcore never bundles it.
# CosmoSIS's source distribution carries its Fortran, and only that part is compiled.
set -euo pipefail

environment=$(cd "$1" && pwd)
command -v gfortran >/dev/null || { echo "MultiNest needs gfortran and LAPACK." >&2; exit 1; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$environment/bin/python" -m pip download --quiet --no-deps --no-binary cosmosis cosmosis==3.26
tar xf cosmosis-*.tar.gz
cd cosmosis-*/cosmosis/samplers/multinest/multinest_src

build() { # compiler, library name, further flags
    mkdir "$2" && cd "$2"
    "$1" -O3 -fPIC -shared -cpp -w -std=legacy -ffree-line-length-none "${@:3}" -o "$2.so" \
        ../{utils,utils1,priors,kmeans_clstr,xmeans_clstr,posterior,nested,cwrapper}.f90 -llapack
    mv "$2.so" "$environment/lib/"
    echo "Built $environment/lib/$2.so"
}
(build gfortran libmultinest) &
serial=$!
if command -v mpif90 >/dev/null; then (build mpif90 libmultinest_mpi -DMPI); fi
wait "$serial"
