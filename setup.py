"""The C extensions. All are optional: without a compiler, slower Python takes their place."""

import sys
from glob import glob

from setuptools import Extension, setup

# No -march: each kernel names its own instructions, and is chosen at run time.
FLAGS = ["-O3", "-g0", "-fvisibility=hidden"]

extensions = [
    Extension(
        "rrnc_net.field._native",
        sources=sorted(glob("rrnc_net/field/csrc/*.c")),
        depends=sorted(glob("rrnc_net/field/csrc/*.h")),
        extra_compile_args=FLAGS,
        optional=True,
    ),
]
for name in ["protocol._seals", "protocol._slices"] + ["daemon._mmsg"] * (sys.platform == "linux"):
    source = f"rrnc_net/{name.replace('.', '/')}.c"
    extensions.append(
        Extension(f"rrnc_net.{name}", [source], extra_compile_args=FLAGS, optional=True)
    )

setup(ext_modules=extensions)
