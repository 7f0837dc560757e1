import numpy as np
import pytest

from artiq_pca_analysis import load
from artiq_pca_analysis.plots import draw_plots
from artiq_pca_analysis.replay import build_replay
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import TRIANGULAR_LAB, simulate_log

POSITIONS_UM = np.array(TRIANGULAR_LAB["traps.positions_um"])


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    lab = TRIANGULAR_LAB | {"simulation.bad_traps": [3], "simulation.bad_trap_loading": 0}
    return load(simulate_log(tmp_path_factory.mktemp("triangular") / "log.hdf5", lab, cycles=40, ideal=True))


def test_explicit_trap_positions_appear_in_table_findings_and_plot(data):
    assert np.array_equal(data.sites[["y_um", "x_um"]], POSITIONS_UM) and "row" not in data.sites
    analysis = GroupAnalysis(data)
    analysis.options = []
    assert any(text.startswith("Bad traps (loads poorly): 3.") for text in analysis.findings)
    discs = draw_plots(analysis)["sites"].axes[0].collections[1]
    assert np.array_equal(discs.get_offsets(), POSITIONS_UM[:, ::-1])
    assert discs.get_array().tolist() == (100 * data.sites["loading"]).tolist()


def test_replay_with_diagonal_sweeps_matches_next_image(data):
    diagonal_sweep_count = 0
    for cycle in data.cycles["cycle"][data.cycles["defect_free"]][:8]:
        replay = build_replay(data, cycle)
        first = replay["rounds"][0]
        last = replay["rounds"][-1]
        atoms = list(first["atoms"])
        held = []
        for step in first["steps"]:
            if step["op"] == "sweep":
                diagonal_sweep_count += bool(np.subtract(step["held"], held).all(axis=1).any())
            for trap in step["sites"]:
                assert replay["traps"][trap] in (step["held"] if step["op"] == "capture" else held)
                atoms[trap] = "0" if step["op"] == "capture" else "1"
            held = step["held"]
        assert "".join(atoms) == last["atoms"]
    assert diagonal_sweep_count
