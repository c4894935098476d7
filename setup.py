"""Build the extension modules. They are optional: without a C compiler, their Python sources run uncompiled.

Python imports an extension in preference to its source, so run `pip install -e .` again after editing a source.
"""

import os
import sys
from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

CYTHON_SOURCES = [
    "cdcmr/serialization/byte_strings.py",
    "cdcmr/serialization/sort_keys.py",
    "cdcmr/serialization/keys.py",
    "cdcmr/serialization/reductions.py",
    "cdcmr/serialization/codec.py",
    "cdcmr/serialization/word_counter.py",
    "cdcmr/shuffle/kernel.py",
    "cdcmr/shuffle/packet_coder.py",
]
CYTHON_DIRECTIVES = {
    "always_allow_keywords": False,  # makes a call with one argument faster
    "auto_pickle": False,
    "autotestdict": False,
    "cdivision": True,  # no source divides a negative number
    "infer_types": True,
    "warn.unreachable": False,  # the code for the uncompiled case
    "wraparound": False,  # no source has a negative index
}
PRELOAD_SOURCES = ["cdcmr/launcher/_loopback.c"] if sys.platform == "linux" else []


def make_extension(source: str) -> Extension:
    path = Path(source)
    return Extension(
        ".".join(path.with_suffix("").parts),
        sources=[source],
        depends=glob(f"{path.parent}/*.h"),
        include_dirs=[str(path.parent)],
        extra_compile_args=["-O3", "-g0"],
        # The preload library needs a fixed file name. The Cython modules are much slower on the stable ABI.
        py_limited_api=source in PRELOAD_SOURCES,
        optional=True,
    )


class BuildExtensions(build_ext):
    """Generates the C code in the build directory, and keeps either all Cython modules or none."""

    def build_extensions(self) -> None:
        from Cython.Build import cythonize

        modules = [extension for extension in self.extensions if extension.sources[0] in CYTHON_SOURCES]
        generated = cythonize(modules, build_dir=self.build_temp, compiler_directives=CYTHON_DIRECTIVES, quiet=True)
        sources_by_name = {extension.name: extension.sources for extension in generated}
        for module in modules:
            module.sources = sources_by_name[module.name]
        super().build_extensions()

        # The modules call each other's C functions, so a compiled one cannot work with an uncompiled one.
        outputs = [Path(self.get_ext_fullpath(module.name)) for module in modules]
        if not all(output.exists() for output in outputs):
            for output in outputs:
                output.unlink(missing_ok=True)


setup(
    packages=sorted({*find_packages(include=["cdcmr", "cdcmr.*"]), "cdcmr.jobs"}),
    package_dir={"cdcmr": "cdcmr", "cdcmr.jobs": "jobs"},
    ext_modules=[make_extension(source) for source in CYTHON_SOURCES + PRELOAD_SOURCES],
    cmdclass={"build_ext": BuildExtensions},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
