"""Which kernel a new process uses, and what it says about it."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rrnc_net import field
from rrnc_net.errors import ConfigError

NO_EXTENSION = "import sys; sys.modules['rrnc_net.field._native'] = None; "


def start(wanted, prelude=""):
    program = prelude + "from rrnc_net import field; print(field.KERNEL, end='')"
    environment = os.environ | {"RRNC_KERNEL": wanted}
    return subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_extension_was_built():
    """It is optional, so a compile error would otherwise only make everything slow."""
    assert "portable" in field.available_kernels()


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64")
    or "portable" not in field.available_kernels(),
    reason="needs the extension, on Linux for x86-64",
)
def test_the_kernels_follow_the_cpu_flags():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "gfni-avx512": {"gfni", "avx512bw"},
        "gfni-avx2": {"gfni", "avx2"},
        "avx512": {"avx512bw"},
        "avx2": {"avx2"},
    }
    supported = [name for name, needed in needs.items() if needed <= flags]
    assert field.available_kernels() == [*supported, "portable", "numpy"]


def test_the_fastest_kernel_is_the_default():
    assert start("").stdout == field.available_kernels()[0]


def test_the_environment_picks_a_kernel():
    assert start(" NumPy ").stdout == "numpy"


def test_an_unknown_kernel_is_refused_with_the_choices():
    with pytest.raises(ConfigError, match=", ".join(field.available_kernels())):
        field.get_kernel("abacus")
    assert "ConfigError: no kernel 'abacus'" in start("abacus").stderr


def test_the_fallback_warns_once_unless_it_was_chosen():
    fallen_back, chosen = start("", NO_EXTENSION), start("numpy", NO_EXTENSION)
    assert fallen_back.stdout == chosen.stdout == "numpy"
    assert fallen_back.stderr.count("very slow") == 1
    assert chosen.stderr == ""
