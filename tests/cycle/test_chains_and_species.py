"""The state machine with AOD-generated traps, and with two species."""

import numpy as np
import pytest

from artiq_pca import Unplayable, load_lab
from artiq_pca.cycle.records import BOTH, Exposure, Outcome
from artiq_pca.cycle.retention import Retention
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.sim.runner import VirtualRun
from tests.cycle.labs import CHAIN, RESPACED, TWO_CHAINS, TWO_SPECIES

PLAY = Action.PLAY
RELOAD = Action.RELOAD
DONE = Action.DONE
SORTED = "000011110000"
CHECKERBOARD = "000000 000000 001200 002100 000000 000000"


def create_machine(changes, retention=None):
    return CycleMachine(load_lab(changes=changes | {"cycle.reloads": 1}), retention)


def build_exposures(machine, rows):
    """Build one exposure per species. A site with the code 3 is bright in both."""
    species_codes = np.array([list(map(int, row)) for row in rows.split()])
    bright_masks = [species_codes & species.id > 0 for species in machine.lab.setup.species]
    return [
        Exposure(DetectionResult(atoms.astype(np.float32), atoms), time_s)
        for time_s, atoms in enumerate(bright_masks)
    ]


def run_cycle(machine, *images, refill=False):
    machine.begin_cycle(0, refill=refill)
    return [
        machine.on_image(build_exposures(machine, rows)).action for rows in images
    ], machine.finish_cycle()


@pytest.mark.parametrize(
    ("images", "actions", "outcome"),
    [
        ([SORTED, SORTED], [PLAY, DONE], Outcome.DEFECT_FREE),
        (["100000000001", "101010100000", SORTED], [RELOAD, PLAY, DONE], Outcome.DEFECT_FREE),
        (["100000000001", "100000000001", "000001100000"], [RELOAD, PLAY, DONE], Outcome.TOO_FEW_ATOMS),
        (["0" * 12] * 3, [RELOAD, PLAY, DONE], Outcome.TOO_FEW_ATOMS),
        ([SORTED, "000010110000"], [PLAY, DONE], Outcome.DEFECTS_LEFT),
    ],
)
def test_accepted_chain_load_is_always_sorted(images, actions, outcome):
    machine = create_machine(CHAIN)
    actual_actions, record = run_cycle(machine, *images)
    assert (actual_actions, record.outcome) == (actions, outcome)
    assert machine.layout == Layout.SORTED and machine.atoms_lost is None
    assert [round_record.layout for round_record in record.rounds] == [Layout.LOADING] * (len(images) - 1) + [
        Layout.SORTED
    ]


def test_site_with_inactive_tone_is_empty():
    _, record = run_cycle(create_machine(CHAIN), SORTED, "100010110000")
    assert record.outcome == Outcome.DEFECTS_LEFT and "3 atoms for 4" in record.reason


@pytest.mark.parametrize("cause", ["never loaded", "dark", "bad first frame", "aborted"])
def test_chain_without_atoms_rejects_refill_and_measurement(cause):
    retention = Retention(needs_rf=True)
    machine = create_machine(CHAIN, retention)
    if cause == "dark":
        run_cycle(machine, SORTED, SORTED)
        retention.record_loss("of Park.")
    elif cause == "bad first frame":
        run_cycle(machine, "11")
    elif cause == "aborted":
        machine.begin_cycle(0)
        machine.on_image(build_exposures(machine, SORTED))
        machine.abort("an underflow")
    assert "The chain has no atoms" in machine.merge_exposures(build_exposures(machine, SORTED)).fault
    actual_actions, record = run_cycle(machine, SORTED, refill=True)
    assert actual_actions == [DONE] and record.outcome == Outcome.NO_SPARES and "new load" in record.reason
    assert run_cycle(machine, SORTED, SORTED)[1].outcome == Outcome.DEFECT_FREE


@pytest.mark.parametrize(("planner", "cause"), [("pca", "two species that share"), ("chain", "static traps")])
def test_unsupported_planner_is_rejected_at_construction(planner, cause):
    with pytest.raises(Unplayable, match=cause):
        create_machine(TWO_SPECIES | {"cycle.planner": planner})


def test_wrong_species_is_vacancy_and_each_species_has_exposure():
    swapped = "000000 000000 002100 002100 000000 000000"
    actual_actions, record = run_cycle(create_machine(TWO_SPECIES), swapped, CHECKERBOARD)
    assert actual_actions == [PLAY, DONE] and record.outcome == Outcome.DEFECT_FREE
    assert [round_record.move_table is not None for round_record in record.rounds] == [True, False]
    for round_record in record.rounds:
        assert [exposure.timeline_s for exposure in round_record.image.exposures] == [0, 1]
    assert record.rounds[0].image.occupancy[2].tolist() == [0, 0, 2, 1, 0, 0]


def test_surplus_of_one_species_does_not_offset_shortage():
    one_short = "111111 000000 001000 002100 000000 000000"
    actual_actions, record = run_cycle(create_machine(TWO_SPECIES), one_short, one_short)
    assert actual_actions == [RELOAD, DONE] and record.outcome == Outcome.TOO_FEW_ATOMS
    assert "1 atoms of Cs133 for 2 target sites" in record.reason


def test_refill_moves_species_with_reservoir_atoms():
    before = "100000 000000 000000 002100 000000 000000"
    after = "000000 000000 001000 002100 000000 000000"
    actual_actions, record = run_cycle(create_machine(TWO_SPECIES), before, after, refill=True)
    assert actual_actions == [PLAY, DONE] and (record.outcome, record.vacancies) == (Outcome.NO_SPARES, 1)


def test_site_detected_as_both_species_is_unmoved_defect():
    initial_rows = "120000 000000 003000 002100 000000 000000"
    machine = create_machine(TWO_SPECIES)
    plan = machine.plan_moves(machine.merge_exposures(build_exposures(machine, initial_rows)).occupancy)
    assert plan.final_species[2, 3] == 2 and plan.cost().atom_transfers == 2
    final_rows = "100000 000000 003200 002100 000000 000000"
    _, record = run_cycle(machine, initial_rows, *[final_rows] * machine.lab.cycle.rounds)
    assert (record.outcome, record.vacancies) == (Outcome.DEFECTS_LEFT, 1)
    assert record.rounds[-1].image.occupancy[2, 2] == BOTH


@pytest.mark.parametrize("changes", [RESPACED, TWO_SPECIES, TWO_CHAINS], ids=["chain", "species", "both"])
def test_virtual_run_fills_and_measures_target(changes):
    lab = load_lab(changes=changes)
    run = VirtualRun(lab, seed=1, ideal=True)
    for index in range(3):
        record = run.add_measurement(run.run_cycle(index), 0.1)
        assert record.outcome == Outcome.DEFECT_FREE
        (measurement,) = record.measurements
        target = lab.setup.target_species
        assert len(measurement.image.exposures) == len(lab.setup.species)
        assert measurement.image.occupancy.dtype == np.uint8
        assert (measurement.image.occupancy == target)[target > 0].all()
    assert run.truly_defect_free == 3
