"""Whole runs in a virtual lab whose image drifts."""

import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError, RunStatistics
from artiq_pca.log.reader import LogReader
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca_analysis import load
from artiq_pca_analysis.review import GroupAnalysis
from tests.cycle.labs import RESPACED, TWO_SPECIES

GRID = {"traps.rows": 8, "traps.columns": 8, "target.pattern": "4x4"}
CYCLE_COUNT = 150


def run_cycles(changes, path, cycle_count=CYCLE_COUNT):
    lab = load_lab(changes=changes)
    run = VirtualRun(lab, seed=1)
    statistics = RunStatistics(lab)
    with LogWriter(path, lab, seed=1) as log:
        for number in range(cycle_count):
            record = run.run_cycle(number)
            log.append(record)
            statistics.add_cycle(record)
    return run


@pytest.mark.parametrize("changes", [GRID, RESPACED, TWO_SPECIES], ids=["grid", "chain", "two species"])
def test_yield_is_kept_over_five_pixels_of_drift_and_corrections_are_logged(changes, tmp_path):
    steady = run_cycles(changes, tmp_path / "steady.hdf5")
    rate = np.array([3.0, -4.0]) / (steady.apparatus.time_s / 60)
    drifting = run_cycles(changes | {"simulation.drift_px_per_min": rate.tolist()}, tmp_path / "drift.hdf5")
    assert drifting.truly_defect_free >= 0.95 * steady.truly_defect_free > CYCLE_COUNT / 2
    with LogReader(tmp_path / "drift.hdf5") as log:
        for row in log.rounds[-2:]:
            applied_shift = (row["applied_row_shift_px"], row["applied_column_shift_px"])
            assert applied_shift == pytest.approx(rate * drifting.apparatus.time_s / 60, abs=0.6)
    with LogReader(tmp_path / "steady.hdf5") as log:
        assert not log.rounds["applied_row_shift_px"].any() and not log.cycles["in_doubt"].any()


def test_run_stops_when_array_leaves_frame_and_analysis_omits_cycles_in_doubt(tmp_path, caplog):
    path = tmp_path / "log.hdf5"
    with pytest.raises(ConsecutiveFailureError, match=r"no longer be followed.*out of the frame"):
        run_cycles(GRID | {"simulation.drift_px_per_min": [0.0, 20.0]}, path, 1000)
    cycles = load(path, include_in_doubt=True).cycles
    assert cycles["in_doubt"].tail(30).all() and not cycles["in_doubt"].head(100).any()
    data = load(path)
    assert f"omitted {cycles['in_doubt'].sum()} cycles" in caplog.text
    assert data.cycles["cycle"].tolist() == cycles["cycle"][~cycles["in_doubt"]].tolist()
    assert any("cycles are left out" in finding for finding in GroupAnalysis(data).findings)
