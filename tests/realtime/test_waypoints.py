"""Test waypoints between traps and simultaneous sweeps of both axes, end to end on every back end."""

from itertools import pairwise

import numpy as np
import pytest

from artiq_pca import Plan, load_lab
from artiq_pca.backend_registry import BUILT_IN
from tests.realtime.crate import get_artiq_version
from tests.realtime.test_compiled import play_compiled_and_interpreted

pytestmark = pytest.mark.artiq

PITCH_UM = 5.0
TRAPS = [[0, 0], [0, 5], [6.3, -3.1], [12.4, 1.7], [12.4, 9.1]]
# Two atoms share a row tone, pass the third, and separate. Only the first and last waypoints are traps.
ROW_WAYPOINTS = [0, 2.9, 9.35, 12.4]
LEFT_WAYPOINTS = [0, 2.2, 2.6, 1.7]
RIGHT_WAYPOINTS = [5, 7.3, 8.05, 9.1]
WAYPOINTS = [
    [[y, left], [y, right]]
    for y, left, right in zip(ROW_WAYPOINTS, LEFT_WAYPOINTS, RIGHT_WAYPOINTS, strict=True)
]
PLAN = {
    "positions_um": TRAPS,
    "clearance_um": 2.5,
    "tolerance_um": 0.1,
    "initial": "11100",
    "target": "00111",
    "steps": [
        {"op": "capture", "sites": WAYPOINTS[0]},
        *({"op": "sweep", "from": start, "to": end} for start, end in pairwise(WAYPOINTS)),
        {"op": "release", "sites": WAYPOINTS[-1]},
    ],
}


def make_scattered_lab(backend, **timing):
    if backend == "phaser" and get_artiq_version() < 9:
        pytest.skip("needs ARTIQ 9")
    traps = {"traps.positions_um": TRAPS, "traps.clearance_um": 2.5, "target.sites": [2, 3, 4]}
    # A stated staircase is played even where its steps come near the trap period.
    rf = {"aod.hardware": "line", "rf.backend": backend, "rf.staircase.min_site_steps": 8}
    return load_lab(changes=traps | rf | {"timing": {"sweep": "linear"} | timing})


def play_plan(lab):
    """Play PLAN through a kernel, assert the final occupancy, and return the RF and the Program."""
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    rig = Rig(lab, create_device_manager())
    plan = Plan.from_dict(PLAN)
    rig.init()
    traces = rig.core.record().traces
    program = rig.play(plan)[1]
    assert rig.world.atoms.tolist() == [False, False, True, True, True] and rig.world.is_off
    return np.concatenate(traces), program


def find_sweep_times_ns(trace, axis, waypoints_hz):
    """Yield the start and end time of each sweep of the tone that starts at `waypoints_hz[0]`."""
    active_rows = trace[(trace["axis"] == axis) & (trace["amplitude"] > 0)]
    rows = active_rows[
        active_rows["tone"]
        == active_rows["tone"][np.abs(active_rows["frequency_hz"] - waypoints_hz[0]) < 1][0]
    ]
    for start, end in pairwise(waypoints_hz):
        end_index = np.argmax(np.abs(rows["frequency_hz"] - end) < 1)
        last_static_index = np.flatnonzero(np.abs(rows["frequency_hz"][:end_index] - start) < 1)[-1]
        # The sweep starts with a slope, or with the first discrete step.
        if rows["frequency_slope_hz_per_s"][last_static_index]:
            start_index = last_static_index
        else:
            start_index = last_static_index + 1
        yield rows["time_ns"][[start_index, end_index]]
        rows = rows[end_index:]


@pytest.mark.parametrize("backend", BUILT_IN)
@pytest.mark.parametrize(
    ("timing", "power"),
    [({"t2_us": 251.003}, 1), ({"t2_us": 477.777, "motion": "constant-acceleration"}, 0.5)],
    ids=["constant speed", "constant acceleration"],
)
def test_sweep_durations_are_within_8_ns_and_simultaneous(backend, timing, power):
    lab = make_scattered_lab(backend, **timing)
    trace, _ = play_plan(lab)
    distances_um = np.linalg.norm(np.diff(WAYPOINTS, axis=0), axis=2).max(axis=1)
    expected_ns = 1e3 * lab.t2_us * (distances_um / PITCH_UM) ** power
    sweep_times_ns = np.array(
        [
            list(find_sweep_times_ns(trace, axis, lab.to_frequency_hz(axis, np.array(waypoints))))
            for axis, waypoints in ((0, ROW_WAYPOINTS), (1, LEFT_WAYPOINTS), (1, RIGHT_WAYPOINTS))
        ]
    )
    assert np.abs(np.diff(sweep_times_ns)[..., 0] - expected_ns).max() <= 8
    assert (
        np.ptp(sweep_times_ns, axis=0).max() <= 32
    )  # cards in the crate take 16 ns from one tone to the next


def test_slow_core_extends_duration_without_atom_loss():
    _, program = play_plan(make_scattered_lab("urukul", t2_us=12, sweep="linear"))
    assert program.played_us > 1.5 * program.nominal_us


@pytest.mark.parametrize("backend", ["urukul", "phaser"])
def test_compiled_player_events_match_host_python(backend):
    from artiq_pca.rf.compiler import Compiler

    lab = make_scattered_lab(backend)
    shapes = [{}, {"sweep": "constant-jerk", "ramp": "gentle", "t2_us": 200}]
    programs = [Compiler(lab.replace({"timing": timing})).compile(Plan.from_dict(PLAN)) for timing in shapes]
    emulator, events = play_compiled_and_interpreted(lab, programs)
    assert len(events) > 200 and emulator.events == events
