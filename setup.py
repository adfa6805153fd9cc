"""Builds the compiled core. Everything else about the package is in pyproject.toml."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# Only these files may use the wider instructions; the processor is asked at run time.
INSTRUCTION_FLAGS = {
    "isa_avx2.c": ["-mavx2", "-mfma"],
    "isa_avx512.c": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"],
}
# Python's own flags include -fwrapv, which slows index arithmetic.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-ffp-contract=fast", "-Wno-psabi"]
OPENMP_CHOICES = [
    (["-fopenmp"], ["-fopenmp"]),
    (["-Xpreprocessor", "-fopenmp"], ["-lomp"]),  # Apple's clang
]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class Build(build_ext):
    """Finds OpenMP's flags, and gives each instruction set's file its own."""

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        for compiling, linking in [] if os.environ.get("CWCORE_NO_OPENMP") else OPENMP_CHOICES:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.c")
                source.write_text(OPENMP_PROBE)
                try:
                    objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                    self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
                except (CompileError, LinkError):
                    continue
            return compiling, linking
        print(
            "WARNING: building cwcore without OpenMP, so likelihoods will use one thread. "
            "Install your compiler's OpenMP runtime (libgomp or libomp) and build again.",
            file=sys.stderr,
        )
        return [], []

    def build_extensions(self) -> None:
        compiling, linking = self.openmp_flags()
        for extension in self.extensions:
            extension.extra_compile_args += FLAGS + compiling
            extension.extra_link_args += linking
        compile_files = self.compiler.compile
        x86 = platform.machine() == "x86_64" and "arm64" not in os.environ.get("ARCHFLAGS", "")

        def compile_each(sources: list[str], *, extra_postargs: list[str], **options) -> list[str]:
            objects = []
            for source in sources:
                own = INSTRUCTION_FLAGS.get(Path(source).name, []) if x86 else []
                objects += compile_files([source], extra_postargs=extra_postargs + own, **options)
            return objects

        self.compiler.compile = compile_each
        super().build_extensions()


def extension(source: Path) -> Extension:
    kernels = sorted(Path("_ext").glob("isa_*.c")) if source.stem == "kernels" else []
    return Extension(
        f"cwcore._ext.{source.stem}",
        [str(path) for path in [source, *kernels]],
        include_dirs=["_ext"],
        depends=[str(path) for path in sorted(Path("_ext").glob("*.h")) if kernels],
    )


setup(
    cmdclass={"build_ext": Build},
    ext_modules=cythonize(
        [extension(source) for source in sorted(Path("_ext").glob("*.pyx"))],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
    ),
)
