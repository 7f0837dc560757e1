import os
import subprocess
import sys

import pytest

LOOP = """
from artiq_pca.jit import jit
from sample.parts import (
    helpers,
)

@jit
def total(count):
    result = 0
    for _ in range(count):
        result += helpers.step()
    return result
"""
HELPERS = """
from artiq_pca.jit import jitable
from sample.numbers import STEP

@jitable
def step():
    return STEP
"""
REPORT = "from sample.loop import total; print(total(10), len(total.stats.cache_hits))"


@pytest.fixture
def loop_runner(tmp_path):
    """A function that runs the sample loop in a new process and returns its total, cache hits and stderr."""
    pytest.importorskip("numba")
    package = tmp_path / "sample"
    (package / "parts").mkdir(parents=True)
    (package / "loop.py").write_text(LOOP)
    (package / "parts" / "helpers.py").write_text(HELPERS)
    environment = os.environ | {"ARTIQ_PCA_NO_NUMBA": "0", "PYTHONDONTWRITEBYTECODE": "1"}
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")

    def run_loop(step, preamble=""):
        (package / "numbers.py").write_text(f"STEP = {step}")
        command = [sys.executable, "-c", preamble + REPORT]
        result = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return *map(int, result.stdout.split()), result.stderr

    return run_loop


def test_cache_is_reused_until_dependency_changes(loop_runner):
    assert [loop_runner(1), loop_runner(1), loop_runner(2)] == [(10, 0, ""), (10, 1, ""), (20, 0, "")]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_corrupt_cache_is_reported_and_rebuilt(loop_runner, tmp_path, files):
    loop_runner(1)
    for file in tmp_path.rglob(files):
        file.write_bytes(file.read_bytes()[:30])
    total, hits, stderr = loop_runner(1)
    assert (total, hits) == (10, 0) and "damaged" in stderr
    assert loop_runner(1) == (10, 1, "")


@pytest.mark.skipif(os.name == "nt", reason="a limit on the size of files stands in for a full disk")
def test_full_disk_only_disables_cache(loop_runner):
    limit_file_size = "import resource, sample.numbers; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    total, _, stderr = loop_runner(1, limit_file_size)
    assert total == 10 and "cannot be stored (File too large)" in stderr


def test_compilation_is_logged_only_on_cache_miss(tmp_path):
    (tmp_path / "loops.py").write_text("from artiq_pca.jit import jit\n@jit\ndef one():\n    return 1\n")
    script = "import logging, loops; logging.basicConfig(level='INFO'); loops.one()"
    first, second = (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stderr
        for _ in range(2)
    )
    assert "Compiling fast loops" in first and second == ""
