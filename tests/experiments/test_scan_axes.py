"""Scanned parameters become tags under upstream ndscan, and under the prepared runtime of tomhepz/ndscan."""

import math
from importlib.util import find_spec

import pytest

from tests.experiments.test_science import get_tags

pytestmark = pytest.mark.artiq
ndscan = pytest.importorskip("ndscan.experiment")


def read_tags(desk, fragment):
    fragment.atoms.array.close()
    with desk.log() as log:
        return [get_tags(log, cycle, 0) for cycle in log.measurements["cycle"]]


def test_parameter_changed_by_unknown_runner_is_tagged_with_warning(make_desk, caplog):
    from artiq.experiment import EnvExperiment

    from tests.experiments.scanned_fragments import HOLDS, Hold

    class CustomRunner(EnvExperiment):
        def build(self):
            self.fragment = Hold(self, [])

        def run(self):
            _, store = self.fragment.override_param("hold")
            self.fragment.init_params()
            self.fragment.host_setup()
            for hold in HOLDS:
                store.set_value(hold)
                self.fragment.run_once()
            self.fragment.host_cleanup()

    desk = make_desk()
    runner = desk.run(CustomRunner)
    assert read_tags(desk, runner.fragment) == [{}, {"hold": 0.1}, {"hold": 0.2}]
    assert caplog.text.count("The parameter hold has changed") == 1


def test_survival_is_nan_without_science_image(make_desk):
    from ndscan.experiment import create_and_run_fragment_once

    from tests.experiments.scanned_fragments import NoImage

    class Runner(ndscan.EnvExperiment):
        def run(self):
            self.results = create_and_run_fragment_once(self, NoImage)

    runner = make_desk().run(Runner)
    runner.children[0].atoms.array.close()
    assert math.isnan(runner.results["survival"])


@pytest.mark.skipif(not find_spec("ndscan.runtime"), reason="this ndscan has no prepared runtime")
@pytest.mark.parametrize("name", ["Hold", "HostHold", "ChildScan"])
def test_prepared_scan_is_tagged(make_desk, caplog, name):
    from tests.experiments import scanned_fragments

    holds = scanned_fragments.HOLDS
    axis_name = "hold"
    axis_values = holds
    expected = [{"hold": hold} for hold in holds]
    if name == "ChildScan":
        axis_name = "outer"
        axis_values = [1.0, 2.0]
        expected = [tags | {"outer": outer} for outer in axis_values for tags in expected]
    desk = make_desk()
    experiment = ndscan.make_fragment_prepared_scan_exp(
        getattr(scanned_fragments, name),
        lambda fragment: ndscan.ScanRequest.cartesian([(getattr(fragment, axis_name), axis_values)]),
    )
    scan = desk.run(experiment)
    assert read_tags(desk, scan.fragment) == expected
    assert "has changed" not in caplog.text
