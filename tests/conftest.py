import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from artiq_pca.toolchain import has_supported_artiq
from tests.referees import grid

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run in parallel, so numerical libraries must not each use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A background job inherits an ignored Ctrl-C, and would pass that on to the processes under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(items):
    if not has_supported_artiq():
        for item in items:
            if item.get_closest_marker("artiq"):
                item.add_marker(pytest.mark.skip(reason="ARTIQ 8 or 9 is not installed in this environment"))


@pytest.fixture(scope="session")
def shared_data():
    if not (SHARED / "data").is_dir():
        pytest.skip("other labs' data files are not beside this checkout")
    return SHARED / "data"


@pytest.fixture(scope="session")
def referee():
    """The independent referee as a module: `referee.score(plan.to_dict())`."""
    return grid


@pytest.fixture
def command(capsys):
    """A function that runs `artiq-pca` in this process and returns the exit status, stdout and stderr."""
    from artiq_pca.cli.main import main

    def run_command(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit_request:
            status = exit_request.code
        return status, *capsys.readouterr()

    return run_command
