"""Builds the kernel. All other settings are in pyproject.toml."""

import hashlib
from pathlib import Path

from setuptools import Extension, setup

SOURCE = "lrnn_fenics/linalg/frontal.c"
HEADER = "lrnn_fenics/linalg/tiles.h"

# linalg/kernel.py takes the same digest, and loads only a kernel that bears it.
digest = hashlib.sha256(Path(SOURCE).read_bytes() + Path(HEADER).read_bytes()).hexdigest()
kernel = Extension(
    name="lrnn_fenics.linalg._frontal",
    sources=[SOURCE],
    depends=[HEADER],
    define_macros=[("SOURCE_DIGEST", f'"{digest}"')],
    extra_compile_args=["-O3"],
)
# A kernel left in build/ may be newer than its sources, and yet come from others.
setup(ext_modules=[kernel], options={"build_ext": {"force": True}})
