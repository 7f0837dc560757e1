from dataclasses import replace

import numpy as np
import pytest

from artiq_pca import InputError, Unplayable, load_lab, register_planner
from artiq_pca.cycle.records import Exposure, Loading, Outcome
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError, RunStatistics
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.lab.trap_sources import Layout

LAB = load_lab(
    changes={
        "traps.rows": 4,
        "traps.columns": 4,
        "target.pattern": "2x2",
        "cycle.rounds": 2,
        "cycle.reloads": 1,
    }
)
FULL = "0000 0110 0110 0000"
ONE_VACANCY = "0000 1010 0110 0000"
TOO_FEW = "0000 0010 0110 0000"


def build_detection(rows, fault=""):
    occupancy = np.array([[symbol == "1" for symbol in row] for row in rows.split()])
    return DetectionResult(occupancy.astype(np.float32), occupancy, fault)


def run_cycle(*images, lab=LAB):
    machine = CycleMachine(lab)
    machine.begin_cycle(7)
    detections = [image if isinstance(image, DetectionResult) else build_detection(image) for image in images]
    actions = [
        machine.on_image([Exposure(detection, index / 10)]).action
        for index, detection in enumerate(detections)
    ]
    return actions, machine.finish_cycle()


@pytest.mark.parametrize(
    ("images", "actions", "outcome", "reason"),
    [
        ([FULL], [], Outcome.DEFECT_FREE, ""),
        ([ONE_VACANCY, FULL], [Action.PLAY], Outcome.DEFECT_FREE, ""),
        ([ONE_VACANCY, ONE_VACANCY, FULL], [Action.PLAY] * 2, Outcome.DEFECT_FREE, ""),
        ([ONE_VACANCY] * 3, [Action.PLAY] * 2, Outcome.DEFECTS_LEFT, "Vacancies: 1"),
        ([TOO_FEW, ONE_VACANCY, FULL], [Action.RELOAD, Action.PLAY], Outcome.DEFECT_FREE, ""),
        ([TOO_FEW, TOO_FEW], [Action.RELOAD], Outcome.TOO_FEW_ATOMS, "3 atoms for 4 target sites"),
        ([ONE_VACANCY, TOO_FEW], [Action.PLAY], Outcome.DEFECTS_LEFT, "No spare atoms"),
        ([build_detection(ONE_VACANCY, "stale frame")], [], Outcome.BAD_FRAME, "stale frame"),
        (
            [ONE_VACANCY, build_detection(FULL, "doubled frame")],
            [Action.PLAY],
            Outcome.BAD_FRAME,
            "doubled frame",
        ),
        (["11 11"], [], Outcome.BAD_FRAME, "shape (2, 2)"),
    ],
)
def test_image_sequence_yields_expected_actions_and_outcome(images, actions, outcome, reason):
    actual_actions, record = run_cycle(*images)
    assert actual_actions == [*actions, Action.DONE]
    assert record.outcome == outcome and reason in record.reason
    assert [round_record.move_table is not None for round_record in record.rounds] == [
        action == Action.PLAY for action in actual_actions
    ]


def test_record_contains_plan_cost_and_load_indices():
    _, record = run_cycle(TOO_FEW, ONE_VACANCY, FULL)
    moved = record.rounds[1]
    assert (moved.captures, moved.releases, moved.distance, moved.transfers) == (1, 1, 1, 2)
    assert moved.nominal_us == 35 + 35 + 30
    assert [round_record.load for round_record in record.rounds] == [0, 1, 1]
    assert [round_record.layout for round_record in record.rounds] == [
        Layout.LOADING,
        Layout.LOADING,
        Layout.SORTED,
    ]
    assert moved.image.occupancy.dtype == np.uint8
    assert (record.number, record.filling, moved.planner) == (7, 1.0, "pca")


def test_excess_atom_is_defect_only_on_clear_site():
    stray = "1000 0110 0110 0000"
    assert run_cycle(stray)[1].outcome == Outcome.DEFECT_FREE
    _, record = run_cycle(stray, stray, stray, lab=LAB.replace({"target.clear": "all"}))
    assert (record.outcome, record.strays, record.filling) == (Outcome.DEFECTS_LEFT, 1, 1.0)


def test_bright_dead_trap_is_not_counted_as_atom():
    actions, _ = run_cycle(ONE_VACANCY, ONE_VACANCY, lab=LAB.replace({"traps.dead": [[1, 0]]}))
    assert actions == [Action.RELOAD, Action.DONE]


def test_invalid_plan_is_not_played():
    register_planner("reckless", lambda problem: {"steps": [{"op": "capture", "sites": [[0, 0]]}]})
    actions, record = run_cycle(ONE_VACANCY, lab=LAB.replace({"cycle.planner": "reckless"}))
    assert actions == [Action.DONE]
    assert record.outcome == Outcome.NO_PLAN and "reckless" in record.reason


def test_planner_for_other_hardware_is_rejected_at_construction():
    with pytest.raises(Unplayable, match="'tetris' needs 'line'"):
        CycleMachine(LAB.replace({"cycle.planner": "tetris"}))


def test_abort_fails_cycle_and_preserves_rounds():
    machine = CycleMachine(LAB)
    machine.begin_cycle(0)
    machine.on_image([Exposure(build_detection(ONE_VACANCY), 0.0)])
    machine.abort("underflow")
    record = machine.finish_cycle()
    assert (record.outcome, record.reason, record.filling, len(record.rounds)) == (
        Outcome.FAILED,
        "underflow",
        0.75,
        1,
    )


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([TOO_FEW, TOO_FEW], "Loading has collapsed: 3 cycles"),
        ([build_detection(FULL, "no frame")], "3 cycles.*no frame"),
    ],
)
def test_only_consecutive_failures_stop_run(images, message):
    statistics = RunStatistics(
        LAB.replace({"cycle.stop_after_empty_cycles": 3, "cycle.stop_after_bad_cycles": 3})
    )
    bad = run_cycle(*images)[1]
    good = run_cycle(FULL)[1]
    for record in (bad, bad, good, bad, bad):
        statistics.add_cycle(record)
    with pytest.raises(ConsecutiveFailureError, match=message):
        statistics.add_cycle(bad)
    assert (statistics.build_summary()["cycles"], statistics.build_summary()["defect_free"]) == (6, 1)


@pytest.mark.parametrize(("ready_time_s", "waited_us"), [(0.0, 0), (999.5, 5e5), (1007.0, 0)])
def test_latency_is_independent_of_wall_clock_resolution(monkeypatch, ready_time_s, waited_us):
    monkeypatch.setattr("time.time", lambda: 1000.0)  # on Windows it stands still for up to 16 ms
    first = run_cycle(replace(build_detection(ONE_VACANCY), ready_time_s=ready_time_s), FULL)[1].rounds[0]
    assert first.plan_us > 0
    assert first.latency_us >= waited_us + first.plan_us + first.compile_us


def test_refill_moves_last_reservoir_atom_and_reports_no_spares():
    machine = CycleMachine(LAB)
    machine.begin_cycle(0, refill=True)
    images = ("1000 0000 0110 0000", TOO_FEW)
    assert [machine.on_image([Exposure(build_detection(rows), 0.0)]).action for rows in images] == [
        Action.PLAY,
        Action.DONE,
    ]
    record = machine.finish_cycle()
    assert (record.outcome, record.vacancies) == (Outcome.NO_SPARES, 1)
    assert {round_record.loading for round_record in record.rounds} == {Loading.KEPT}


@pytest.mark.parametrize(("reload", "outcome"), [(True, Outcome.TOO_FEW_ATOMS), (False, Outcome.NO_SPARES)])
def test_zone_reloads_respect_configured_limit(reload, outcome):
    machine = CycleMachine(LAB.replace({"loading_zone.rows": [0, 0]}))
    machine.begin_cycle(0, refill=True, reload=reload)
    actions = [machine.on_image([Exposure(build_detection(TOO_FEW), 0.0)]).action for _ in range(1 + reload)]
    record = machine.finish_cycle()
    assert (actions, record.outcome) == ([Action.RELOAD_ZONE] * reload + [Action.DONE], outcome)
    assert [round_record.loading for round_record in record.rounds] == [Loading.KEPT] + [
        Loading.ZONE
    ] * reload


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        ({"rows": [0, 1]}, "2 target sites lie in the loading zone"),
        ({"columns": [3, 4]}, "from 0 to 3"),
        ({"sites": [16]}, "from 0 to 15"),
        ({"sites": [0], "rows": [0, 0]}, "Remove one"),
    ],
)
def test_invalid_loading_zone_is_rejected(zone, message):
    with pytest.raises(InputError, match=message):
        LAB.replace({f"loading_zone.{key}": value for key, value in zone.items()})


def test_record_separates_played_and_nominal_times():
    # One atom moves one site, and the AOD settles before each ramp and before the comb goes out.
    first = run_cycle(ONE_VACANCY, FULL, lab=LAB.replace({"aod.settle_us": 5}))[1].rounds[0]
    assert (first.nominal_us, first.played_us) == (100, 115)
