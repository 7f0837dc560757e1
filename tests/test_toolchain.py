"""Python versions, ARTIQ 10, and an llvmlite that breaks ARTIQ's compiler."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from artiq_pca import InputError, toolchain

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]

USE_WITHOUT_KERNELS = """
from importlib import import_module

from artiq_pca.cli.main import COMMANDS, main

for name in COMMANDS:
    import_module(f"artiq_pca.cli.{name}")
import artiq_pca.backends.spectrum.service
import artiq_pca.backends.spectrum_samples.service
import artiq_pca.controllers.aqctl_pca_camera
import artiq_pca.controllers.aqctl_pca_spectrum
import artiq_pca_analysis.cli

assert main(["init", "--array", "7x7", "--target", "3x3", "--backend", "urukul"]) == 0
assert main(["check", "--config", "lab.toml"]) == 0
assert main(["run", "--config", "lab.toml", "--cycles", "1"]) == 0
"""
IMPORT_EACH_EXPERIMENT = """
import runpy
import sys

from artiq_pca import InputError

for path in sys.argv[1:]:
    try:
        runpy.run_path(path)
    except InputError as error:
        print(error)
"""
# A mock compiler for the test compile: {body} runs in place of LLVM.
MOCK_CORE = """
import os

class Core:
    def __init__(self, dmgr, host, ref_period):
        pass

    def compile(self, function, args, kwargs):
        {body}
"""


def write_files(directory, files):
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)


@pytest.fixture
def run_beside_artiq_10(tmp_path):
    """Run a script with a mock ARTIQ 10, which lacks `artiq.language.types` and `delay`."""
    packages = tmp_path / "packages"
    files = {
        "artiq/__init__.py": '__version__ = "10.0"',
        "artiq/experiment.py": "EnvExperiment = kernel = ms = None",
        "artiq/language/__init__.py": "",
        "artiq/language/core.py": "at_mu = delay_mu = kernel = now_mu = portable = rpc = None",
        "ndscan/__init__.py": "",
    }
    write_files(packages, files)
    search_path = os.pathsep.join(map(str, [packages, ROOT, ROOT / "analysis", *sys.path]))
    environment = os.environ | {"PYTHONPATH": search_path, "ARTIQ_PCA_NO_NUMBA": "1"}

    def run_script(script, *arguments):
        command = [sys.executable, "-c", script, *arguments]
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run_script


def test_commands_and_controllers_work_with_artiq_10(run_beside_artiq_10):
    assert "defect-free" in run_beside_artiq_10(USE_WITHOUT_KERNELS)


def test_experiments_report_unsupported_artiq_version(run_beside_artiq_10):
    paths = sorted((ROOT / "repository").glob("*.py"))
    output = run_beside_artiq_10(IMPORT_EACH_EXPERIMENT, *paths)
    assert output.count("need ARTIQ 8 or 9, but ARTIQ 10.0 is installed") == len(paths) > 0


@pytest.fixture
def unverified_llvmlite(monkeypatch):
    """Force the test compile for the installed llvmlite."""
    monkeypatch.setattr(toolchain, "VERIFIED_LLVMLITE", "none")
    toolchain.require_kernel_compiler.cache_clear()
    yield
    toolchain.require_kernel_compiler.cache_clear()


@pytest.fixture
def install_mock_compiler(tmp_path, monkeypatch, unverified_llvmlite):
    """Give the test compile's subprocess an ARTIQ whose `Core.compile` runs `body`."""

    def install_compiler(body):
        files = {
            "artiq/__init__.py": "",
            "artiq/coredevice/core.py": MOCK_CORE.format(body=body),
            "artiq/language/core.py": "def kernel_from_string(parameters, body): pass",
        }
        write_files(tmp_path / "packages", files)
        monkeypatch.setattr(toolchain, "has_supported_artiq", lambda: True)
        script = f"import sys; sys.path.insert(0, {str(tmp_path / 'packages')!r})"
        monkeypatch.setattr(toolchain, "TEST_COMPILE_SCRIPT", script + toolchain.TEST_COMPILE_SCRIPT)

    return install_compiler


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("os._exit(134)", "exit status 134"),
        ("raise TypeError('llvm takes no size_level')", "TypeError: llvm takes no size_level"),
    ],
)
def test_broken_compiler_is_reported_with_repair_command(install_mock_compiler, body, cause):
    install_mock_compiler(body)
    with pytest.raises(InputError, match=cause) as raised:
        toolchain.require_kernel_compiler()
    pins = dict(re.findall(r" (\w+)==([\d.]+)", str(raised.value)))
    assert f"{sys.executable} -m pip install" in str(raised.value).replace('"', "")
    assert set(pins) == {"llvmlite", "numba"}
    for requirement in map(Requirement, EXTRAS["artiq"]):
        if requirement.marker.evaluate():
            assert pins.pop(requirement.name) in requirement.specifier
    assert pins == {}


@pytest.mark.parametrize("body", ["pass", "raise FileNotFoundError('llvm-strip')", "raise KeyError('core')"])
def test_compiler_check_accepts_non_llvm_outcomes(install_mock_compiler, body):
    install_mock_compiler(body)
    assert toolchain.require_kernel_compiler() is None


def test_incompatible_numba_is_disabled_with_warning(tmp_path):
    write_files(
        tmp_path, {"numba.py": "def njit(function): raise RuntimeError('initialize() is deprecated')"}
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT), *sys.path])}
    environment.pop("ARTIQ_PCA_NO_NUMBA", None)
    command = [sys.executable, "-c", "from artiq_pca.jit import COMPILED; print(COMPILED)"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.stdout.strip() == "False"
    assert "initialize() is deprecated" in result.stderr


@pytest.mark.artiq
def test_compiler_check_succeeds_with_real_compiler():
    command = [sys.executable, "-c", toolchain.TEST_COMPILE_SCRIPT]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.artiq
def test_experiments_reject_broken_compiler_before_compiling(tmp_path, monkeypatch, unverified_llvmlite):
    from tests.experiments.harness import ExperimentHarness

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(toolchain, "_run_test_compile", lambda: "aborted")
    desk = ExperimentHarness(tmp_path)
    # An ndscan fragment prepares its AtomArray in host_setup(), and may not be installed.
    names = [path.name for path in (ROOT / "repository").glob("*.py") if "ndscan" not in path.name]
    assert len(names) >= 10
    try:
        for name in names:
            with pytest.raises(InputError, match="pip install llvmlite=="):
                desk.build(name).prepare()
        with pytest.raises(InputError, match="pip install llvmlite=="):
            desk.core.compile(type(desk.core).reset, (desk.core,), {})
    finally:
        desk.close()


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "docs/tutorial.md"])
def test_documented_commands_use_project_python_version(page):
    expected = (ROOT / ".python-version").read_text().strip()
    assert set(re.findall(r"python([\d.]*) -m venv", (ROOT / page).read_text("utf-8"))) == {expected}
