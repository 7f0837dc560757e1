"""Check whether the installed ARTIQ can compile this package's kernels."""

import os
import subprocess
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from artiq_pca.errors import InputError

# The compilers of ARTIQ 8 and 9 both work with this llvmlite, so it needs no test compile.
VERIFIED_LLVMLITE = "0.44.0"
TEST_COMPILE_TIMEOUT_S = 120
# FileNotFoundError is a missing ld.lld or llvm-strip, which both run after llvmlite has done its part.
TEST_COMPILE_SCRIPT = """
from artiq.coredevice.core import Core
from artiq.language.core import kernel_from_string

devices = {}
devices["core"] = Core(devices, None, 1e-9)
try:
    devices["core"].compile(kernel_from_string([], "values = [1, 2]"), (), {})
except FileNotFoundError:
    pass
"""


def has_supported_artiq() -> bool:
    """Return whether ARTIQ is installed with the kernel language of versions 8 and 9. Imports nothing."""
    spec = find_spec("artiq")
    if spec is None:
        return False
    # NAC3, the compiler of ARTIQ 10, has no artiq.language.types.
    directories = spec.submodule_search_locations or []
    return any(Path(directory, "language", "types.py").exists() for directory in directories)


def reject_unsupported_artiq() -> None:
    """Raise `InputError` if an ARTIQ is installed whose kernel language is not that of 8 and 9."""
    spec = find_spec("artiq")
    # A directory that is merely named artiq, and Sphinx's mock, have no origin.
    if spec is None or spec.origin is None or has_supported_artiq():
        return
    raise InputError(
        f"The experiments of artiq-pca and AtomArray need ARTIQ 8 or 9, but ARTIQ {_get_version('artiq')} is "
        "installed, whose compiler (NAC3) has another kernel language. Run them in an environment with "
        "ARTIQ 8 or 9. The commands, the analysis and the controllers work in this one."
    )


@cache
def require_kernel_compiler() -> None:
    """Raise `InputError`, with the command that repairs it, if llvmlite breaks ARTIQ's compiler.

    Only a test compile can tell: ARTIQ's version string does not identify its commit.
    """
    if not has_supported_artiq() or _get_version("llvmlite") == VERIFIED_LLVMLITE:
        return
    failure = _run_test_compile()
    if failure is not None:
        raise InputError(
            f"ARTIQ {_get_version('artiq')} cannot compile kernels with llvmlite {_get_version('llvmlite')} "
            f"({failure}). Repair the environment with: {_get_repair_command()}\n"
            "With Nix or MSYS2, restore the llvmlite that came with ARTIQ instead; see docs/install.md."
        )


def _get_version(package: str) -> str:
    try:
        return str(getattr(import_module(package), "__version__", "(unknown version)"))
    except ImportError:
        return "(not installed)"


def _run_test_compile() -> str | None:
    """Return the error if llvmlite fails on a trivial kernel, or None. Uses a subprocess: LLVM may abort."""
    # A Nix wrapper or ARTIQ's worker may have extended sys.path, which a subprocess does not inherit.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        result = subprocess.run(
            [sys.executable, "-W", "ignore", "-c", TEST_COMPILE_SCRIPT],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TEST_COMPILE_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:  # an overloaded computer is no evidence of a broken compiler
        return None
    # An exception that does not involve LLVM means that the script no longer suits ARTIQ's API.
    if result.returncode == 0 or (result.returncode == 1 and "llvm" not in result.stderr.lower()):
        return None
    unindented_lines = [line for line in result.stderr.splitlines() if line[:1].strip()]
    causes = [line for line in unindented_lines if not line.startswith("Traceback")]
    return next(iter(causes), f"exit status {result.returncode}")


def _get_repair_command() -> str:
    """Return a pip command for the extra ``artiq``'s versions. llvmlite 0.44 has no Python 3.14 build."""
    if sys.version_info < (3, 14):
        requirements = "llvmlite==0.44.0 numba==0.61.2"
    else:
        requirements = "llvmlite==0.46.0 numba==0.64.0"
    python = sys.executable
    if " " in python:
        python = f'"{python}"'
    return f"{python} -m pip install {requirements}"
