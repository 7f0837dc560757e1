"""On a core that is not the simulated one, no experiment plays RF with the default limits."""

import pytest

from artiq_pca.errors import InputError
from tests.lab.test_rf_limits import RF_LIMITS

pytestmark = pytest.mark.artiq

URUKUL = {"rf.backend": "urukul"}


@pytest.fixture(autouse=True)
def hardware_core(monkeypatch):
    """Without attach(), the package treats the simulated core as hardware."""
    monkeypatch.delattr("artiq_pca.sim.core.SimulatedCore.attach")


@pytest.mark.parametrize(
    "name", ["rearrange", "scope_pattern", "event_rate", "align_aod", "scan_timing", "example"]
)
def test_default_rf_limits_are_rejected_in_prepare(make_desk, name):
    experiment = make_desk(URUKUL).build(f"pca_{name}.py")
    with pytest.raises(InputError, match=r"aod\.rows\.max_power"):
        experiment.prepare()


def test_explicit_limits_allow_rf(make_desk):
    desk = make_desk(URUKUL | RF_LIMITS)
    desk.run("pca_scope_pattern.py", repeats=1)
    assert desk.results["pca.bringup.played_us"] > 0


def test_park_runs_without_rf_limits(make_desk):
    desk = make_desk(URUKUL)
    events = desk.core.record().events
    park = desk.build("pca_park.py")
    park.prepare()
    park.run()
    assert events
