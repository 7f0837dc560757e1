"""Live views of synthetic cycles, without ARTIQ."""

from dataclasses import replace

from artiq_pca.cycle.records import MeasurementRecord
from artiq_pca.experiments.live_views import LiveViews
from artiq_pca.lab import load_lab
from artiq_pca.sim.runner import VirtualRun
from tests.cycle.images import replace_fault, replace_occupancy


class MockDashboard:
    """A mock experiment that records the calls of LiveViews."""

    def __init__(self):
        self.applets = {}
        self.views = {}
        self.broadcasts = 0

    def get_device(self, name):
        return self

    def issue(self, service, title, command, group):
        self.applets[title] = command

    def set_dataset(self, key, value, broadcast, archive):
        self.views[key.removeprefix("pca.live.")] = value
        self.broadcasts += 1


def show_one_cycle(changes):
    """Run and display one cycle. Return the views, the mock dashboard and the record."""
    lab = load_lab(None, {"log.frames": "all", **changes})
    run = VirtualRun(lab, 5, ideal=True)
    record = run.run_cycle(0)
    dashboard = MockDashboard()
    live_views = LiveViews(dashboard, lab, run.calibrations)
    live_views.add_cycle(record)
    live_views.show_cycle(lambda: record.frames[-1])
    return live_views, dashboard, record


def replace_cycle_index(record, index, **changes):
    return replace(record, number=index, start_time_s=index, end_time_s=index + 1.0, **changes)


def add_measurement(record, index, tags, lost_count):
    """Return `record` with a science image that lacks `lost_count` target atoms (None: a bad frame)."""
    image = record.rounds[-1].image
    atoms = image.occupancy.copy()
    atoms[2:6, 3:9].flat[: lost_count or 0] = 0
    measurement = replace_occupancy(MeasurementRecord(image), atoms)
    if lost_count is None:
        measurement = replace_fault(measurement, "it was dropped.")
    return replace_cycle_index(record, index, tags=tags, measurements=(measurement,))
