"""The same C source under sanitizers, for Arm, and with GFNI emulated."""

import os
import platform
import shutil
import struct
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from rrnc_net import field

HERE = Path(__file__).parent
SOURCE = HERE.parents[1] / "rrnc_net" / "field" / "csrc"
KERNEL_SOURCES = sorted(set(SOURCE.glob("*.c")) - {SOURCE / "module.c"})
DRIVER = [HERE / "driver.c", f"-I{SOURCE}", "-o", "driver"]
# Forced inlining changes no result, and would take most of these tests' time.
NO_INLINING = "-Dalways_inline=unused"
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
AS_EXTENSION = ["-isystem", sysconfig.get_path("include"), "-shared", "-fPIC"]
# LeakSanitizer cannot run in most containers, and CPython does not free everything at exit.
SANITIZER_OPTIONS = {"ASAN_OPTIONS": "detect_leaks=0"}

PACKET_MODULES = ["protocol._seals", "protocol._slices", "daemon._mmsg"]
# The named modules are taken from the working folder.
WITH_THESE_EXTENSIONS = """
import importlib, sys, pytest
names, *tests = sys.argv[1:]
for name in names.split():
    sys.modules[f"rrnc_net.{name}"] = importlib.import_module(name.partition(".")[2])
sys.exit(pytest.main(["-qs", "-p", "no:cacheprovider", "-W", "ignore", *tests]))
"""


def run(command, folder, stdin=b"", **variables):
    environment = os.environ | SANITIZER_OPTIONS | variables
    done = subprocess.run(command, cwd=folder, input=stdin, env=environment, capture_output=True)
    assert done.returncode == 0, (done.stdout[-2000:], done.stderr.decode())
    return done.stdout


def run_sanitized(folder, modules, *tests):
    output = run(
        [sys.executable, "-c", WITH_THESE_EXTENSIONS, " ".join(modules), *tests],
        folder,
        LD_PRELOAD=run(["gcc", "-print-file-name=libasan.so"], folder).decode().strip(),
        PYTHONMALLOC="malloc",  # or the sanitizer would not see the ends of small blocks
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    assert b"skipped" not in output


def require(packages, folder, compiler, *flags, header="stdio.h"):
    """Skips the test unless this compiler builds an empty program in that way."""
    program = f"#include <{header}>\nint main(void) {{ return 0; }}".encode()
    command = [compiler, *flags, "-xc", "-"]
    if (
        not shutil.which(compiler)
        or subprocess.run(command, cwd=folder, input=program, capture_output=True).returncode
    ):
        pytest.skip(f"needs Debian's {packages}, or the like")


def encode(*values):
    return b"".join(
        struct.pack("q", v) if isinstance(v, int) else struct.pack("qq", *v.shape) + v.tobytes()
        for v in values
    )


def check_driver(command, folder, oracle):
    exchanges = [(b"m" + encode(a, b), encode(out)) for a, b, out in oracle.products()]
    exchanges += [(b"e" + encode(rows, at), encode(out)) for rows, at, out in oracle.hashes()]
    exchanges += [
        (b"r" + encode(m, columns), encode(reduced, *pivots))
        for m, columns, reduced, pivots in oracle.reductions()
    ]
    output = run(command, folder, b"".join(request for request, _ in exchanges))
    for index, (_, expected) in enumerate(exchanges):
        correct = output.startswith(expected)
        assert correct, f"{command[-1]} is wrong in case {index}"
        output = output[len(expected) :]
    assert not output


@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitizer as Linux does")
@pytest.mark.slow
def test_kernels_and_argument_checks_under_sanitizers(tmp_path, oracle):
    require("gcc", tmp_path, "gcc", *SANITIZE)
    run(["gcc", *SANITIZE, NO_INLINING, "-fPIC", "-c", *KERNEL_SOURCES], tmp_path)
    link = ["gcc", *SANITIZE, NO_INLINING, *tmp_path.glob("*.o")]
    run([*link, *DRIVER], tmp_path)
    for name in {*field.available_kernels(), "portable"} - {"numpy"}:
        check_driver(["./driver", name], tmp_path, oracle)

    run([*link, *AS_EXTENSION, SOURCE / "module.c", "-o", "_native.so"], tmp_path)
    run_sanitized(tmp_path, ["field._native"], HERE / "test_buffers.py")


@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitizer as Linux does")
@pytest.mark.slow
def test_packet_handling_is_fuzzed_under_sanitizers(tmp_path):
    require("gcc", tmp_path, "gcc", *SANITIZE)
    for package, name in (module.split(".") for module in PACKET_MODULES):
        source = SOURCE.parents[1] / package / f"{name}.c"
        run(["gcc", *SANITIZE, *AS_EXTENSION, source, "-o", f"{name}.so"], tmp_path)
    tests = HERE.parent / "fuzz" / "test_twins.py", HERE.parent / "daemon" / "udp" / "test_mmsg.py"
    run_sanitized(tmp_path, PACKET_MODULES, *tests, "--noconftest")


@pytest.mark.slow
def test_neon_under_qemu(tmp_path, oracle):
    compiler = "aarch64-linux-gnu-gcc"
    require("gcc-aarch64-linux-gnu and libc6-dev-arm64-cross", tmp_path, compiler, "-static")
    if not shutil.which("qemu-aarch64"):
        pytest.skip("needs Debian's qemu-user, or the like")
    run([compiler, "-Og", "-static", NO_INLINING, *KERNEL_SOURCES, *DRIVER], tmp_path)
    check_driver(["qemu-aarch64", "./driver", "neon"], tmp_path, oracle)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the GFNI kernels build only on x86-64")
@pytest.mark.slow
def test_gfni_under_emulation(tmp_path, oracle):
    require("gcc and libsimde-dev", tmp_path, "gcc", header="simde/simde-common.h")
    emulated = sorted(SOURCE.glob("kernel_gfni_*.c"))
    run(["gcc", NO_INLINING, "-Og", f"-I{HERE / 'emulated'}", "-c", *emulated], tmp_path)
    others = [source for source in KERNEL_SOURCES if source not in emulated]
    every_feature = "-D__builtin_cpu_supports(feature)=1"
    run(["gcc", NO_INLINING, every_feature, *others, *tmp_path.glob("*.o"), *DRIVER], tmp_path)
    for name in ("gfni-avx512", "gfni-avx2"):
        check_driver(["./driver", name], tmp_path, oracle)
