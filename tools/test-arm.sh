#!/usr/bin/env bash
# Cross-compiles for 64-bit Arm, and runs the kernel's tests under qemu-user. It needs Debian's
# gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, on Debian 12.
set -euo pipefail
cd "$(dirname "$0")/.."

arm=$PWD/build/arm
python=$arm/python
if [ ! -e "$arm/ready" ]; then
    # Debian's Arm packages are unpacked here, and nothing is installed.
    mkdir -p "$arm/lists/partial" "$arm/debs"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o Debug::NoLocking=1
        -o Dir::State::Lists="$arm/lists" -o Dir::State::status=/dev/null -o Dir::Cache="$arm")
    "${apt[@]}" update
    (cd "$arm/debs" && "${apt[@]}" download python3.11-minimal libpython3.11-{minimal,stdlib,dev} \
        libc6 libgcc-s1 libgomp1 libstdc++6 libexpat1 zlib1g libssl3 libffi8 libbz2-1.0 liblzma5 libuuid1)
    for deb in "$arm"/debs/*.deb; do dpkg -x "$deb" "$python"; done
    .venv/bin/pip install --quiet --disable-pip-version-check --no-compile --target "$arm/packages" \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --python-version 3.11 \
        --only-binary :all: numpy scipy pyarrow pyerfa mpmath pytest threadpoolctl tomli-w
    touch "$arm/ready"
fi

rm -rf "$arm/work"
mkdir "$arm/work"
cp -r cwcore tests "$arm/work"
find "$arm/work" -name '*.so' -delete
flags=(-O3 -fno-math-errno -ffp-contract=fast -fopenmp -fPIC -I_ext -I"$python/usr/include/python3.11"
    -idirafter "$python/usr/include")
aarch64-linux-gnu-gcc "${flags[@]}" -c _ext/isa_baseline.c -o "$arm/baseline.o"
aarch64-linux-gnu-objdump -d "$arm/baseline.o" > "$arm/baseline.s"
echo "NEON multiply-adds in the kernel: $(grep -cE 'fml[as][[:space:]]+v[0-9]+\.(2d|4s)' "$arm/baseline.s")"
for source in build/cython/_ext/*.c; do
    name=$(basename "$source" .c)
    objects=("$source")
    if [ "$name" = kernels ]; then objects+=("$arm/baseline.o"); fi
    aarch64-linux-gnu-gcc "${flags[@]}" -O1 -shared "${objects[@]}" -o "$arm/work/cwcore/_ext/$name.so"
done

cd "$arm/work"
tests=(tests/ext tests/likelihood/test_likelihood.py)
PYTHONHOME=$python/usr PYTHONPATH=$arm/packages OPENBLAS_NUM_THREADS=1 \
    qemu-aarch64 -cpu cortex-a72 -L "$python" "$python/usr/bin/python3.11" \
    -m pytest -q -c /dev/null -p no:cacheprovider "${tests[@]}" -k "${1:-baseline}"
