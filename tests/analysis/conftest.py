import pytest

from tests.analysis.logs import LOSSY_LAB, simulate_log


@pytest.fixture(scope="session")
def lossy_log(tmp_path_factory):
    return simulate_log(tmp_path_factory.mktemp("lossy") / "lossy.hdf5", LOSSY_LAB, cycles=500)


@pytest.fixture
def analyze(capsys, caplog):
    """Run `artiq-pca-analyze`, and return the exit status, stdout, and stderr with the logged warnings."""
    from artiq_pca_analysis.cli import main

    def run_analyze(*arguments):
        caplog.clear()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, out, err + caplog.text

    return run_analyze


@pytest.fixture(autouse=True)
def reduced_advice_cycles(monkeypatch):
    """Limit the cycles that `advise` simulates per option, which would dominate the test time."""
    monkeypatch.setattr("artiq_pca_analysis.advice.MAX_CYCLES", 100)
