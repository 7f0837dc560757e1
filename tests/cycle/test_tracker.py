"""Occupancy tracking, judged by the virtual lab's true atoms."""

from functools import cache

import numpy as np
import pytest
from scipy import special

from artiq_pca import load_lab
from artiq_pca.cycle.records import Exposure, Outcome
from artiq_pca.cycle.state_machine import MAX_REPEATED_IMAGES, Action, CycleMachine
from artiq_pca.cycle.tracker import build_likelihoods
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.likelihood import SignalLikelihood
from artiq_pca.log.reader import LogReader
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.virtual_lab import VirtualLab
from artiq_pca_analysis import load
from tests.cycle.labs import RESPACED, TWO_SPECIES

DIM_LAB = {"traps.rows": 10, "traps.columns": 10, "target.pattern": "6x6", "simulation.photons": 15}


@cache
def get_dim_calibration():
    return VirtualLab(load_lab(changes=DIM_LAB)).calibration()


def create_dim_run(changes):
    lab = load_lab(changes=DIM_LAB | changes)
    return VirtualRun(lab, 0, calibration=get_dim_calibration())


def create_machine(changes):
    machine = CycleMachine(load_lab(changes=DIM_LAB | changes))
    machine.set_likelihoods(build_likelihoods(machine.lab, [get_dim_calibration()]))
    return machine


def build_exposures(levels):
    """Return an image whose signals are `levels` times each site's brightness."""
    calibration = get_dim_calibration()
    signals = (levels * calibration.brightness.reshape(10, 10)).astype(np.float32)
    return [Exposure(DetectionResult(signals, signals > calibration.thresholds.reshape(10, 10)), 0.0)]


def build_load(machine):
    """Return the levels of a load that lacks one target atom, and has a full first row."""
    levels = 1.0 * machine.target.species
    levels[2, 2] = 0
    levels[0] = 1
    return levels


def run_lossless_cycles(machine, cycle_count):
    """Run cycles with clear signals, and return the levels of the sorted array."""
    levels = build_load(machine)
    sorted_levels = 1.0 * machine.plan_moves(levels > 0).final
    for cycle_index in range(cycle_count):
        machine.begin_cycle(cycle_index)
        machine.on_image(build_exposures(levels))
        while machine.on_image(build_exposures(sorted_levels)).action != Action.DONE:
            pass
        assert machine.finish_cycle().outcome == Outcome.DEFECT_FREE
    return sorted_levels


def test_likelihood_ratios_predict_true_occupancy():
    apparatus = VirtualLab(load_lab(changes=DIM_LAB), 1)
    detector = Detector(get_dim_calibration())
    likelihood = SignalLikelihood(get_dim_calibration())
    log_odds = []
    atoms = []
    for _ in range(200):
        apparatus.load()
        log_odds.extend(-np.log(likelihood.compute_ratios(detector.read(apparatus.expose()).signals).empty))
        atoms.extend(apparatus.atoms.ravel())
    log_odds = np.array(log_odds)
    atoms = np.array(atoms)
    for low, high in ((-4, -2), (-2, 0), (0, 2), (2, 4)):
        in_bin = (log_odds > low) & (log_odds <= high)
        assert special.logit(atoms[in_bin].mean()) == pytest.approx(log_odds[in_bin].mean(), abs=0.9)


def test_tracking_multiplies_yield_and_analysis_recovers_it(tmp_path):
    yields = {}
    for is_tracked in (False, True):
        changes = {"cycle.tracking": is_tracked}
        run = create_dim_run(changes)
        path = tmp_path / f"{is_tracked}.hdf5"
        with LogWriter(path, load_lab(changes=DIM_LAB | changes)) as log:
            records = [run.run_cycle(cycle_index) for cycle_index in range(100)]
            for record in records:
                log.append(record)
        yields[is_tracked] = run.truly_defect_free / 100
    assert yields[True] > max(0.85, 1.5 * yields[False])
    rounds = [round_record for record in records for round_record in record.rounds]
    with LogReader(path) as log:
        assert np.array_equal(log.read_species(), [entry.image.occupancy for entry in rounds])
        assert np.array_equal(log.read_tracked(), [entry.tracked for entry in rounds])
        assert (log.read_tracked() != log.read_species()).any()
        plans = log.read_plans(range(len(rounds)))
        assert np.array_equal([plan.initial_species for plan in plans], log.read_tracked())
    data = load(path)
    assert data.summary.intact.value == pytest.approx(yields[True], abs=0.08)
    assert np.array_equal(data.occupancy(99, tracked=True)[-1], rounds[-1].tracked)


def test_wrong_losses_do_not_cause_overconfidence():
    run = create_dim_run({"simulation.losses": {"per_image": 0.004, "per_transfer": 0.02, "lifetime_s": 20}})
    results = []
    for cycle_index in range(120):
        previous_count = run.truly_defect_free
        if run.run_cycle(cycle_index).outcome == Outcome.DEFECT_FREE:
            results.append(run.truly_defect_free - previous_count)
    # The last image alone spoils 18 % of these arrays.
    assert len(results) > 40 and np.mean(results) > 0.65


def test_faint_atom_is_retained_but_science_image_is_thresholded():
    machine = create_machine({})
    sorted_levels = run_lossless_cycles(machine, 30)
    sorted_levels[5, 5] = 0.3
    machine.begin_cycle(30)
    machine.on_image(build_exposures(build_load(machine)))
    assert machine.on_image(build_exposures(sorted_levels)).action == Action.DONE
    assert machine.outcome == Outcome.DEFECT_FREE
    assert machine.occupancy[5, 5] and not machine.latest.occupancy[5, 5]
    assert not machine.merge_exposures(build_exposures(sorted_levels)).occupancy[5, 5]


@pytest.mark.parametrize("fault", ["no move", "no atoms"])
def test_sudden_failure_is_reported_after_lossless_cycles(fault):
    machine = create_machine({})
    run_lossless_cycles(machine, 100)
    levels = build_load(machine)
    failed_levels = levels * (fault == "no move")
    for cycle_index in range(3):
        machine.begin_cycle(cycle_index)
        machine.on_image(build_exposures(levels))
        while machine.on_image(build_exposures(failed_levels)).action != Action.DONE:
            pass
        assert machine.finish_cycle().outcome == Outcome.DEFECTS_LEFT


def test_uncertain_image_is_repeated_a_limited_number_of_times():
    machine = create_machine({})
    sorted_levels = run_lossless_cycles(machine, 30)
    calibration = get_dim_calibration()
    # A signal just above the threshold is weak evidence, so the array stays uncertain.
    threshold_levels = (1.15 * calibration.thresholds / calibration.brightness).reshape(10, 10)
    machine.begin_cycle(0)
    machine.on_image(build_exposures(np.where(build_load(machine), threshold_levels, 0)))
    actions = [
        machine.on_image(build_exposures(sorted_levels * threshold_levels)).action
        for _ in range(MAX_REPEATED_IMAGES + 1)
    ]
    assert actions[:-1] == [Action.REPEAT_IMAGE] * MAX_REPEATED_IMAGES
    assert actions[-1] != Action.REPEAT_IMAGE


def test_refill_sees_atoms_that_the_experiment_removed():
    machine = create_machine({})
    sorted_levels = run_lossless_cycles(machine, 30)
    sorted_levels[5, 5] = 0
    machine.begin_cycle(30, refill=True)
    assert machine.on_image(build_exposures(sorted_levels)).action == Action.PLAY
    assert np.array_equal(machine.occupancy, sorted_levels)


@pytest.mark.parametrize("changes", [RESPACED, TWO_SPECIES], ids=["chain", "two species"])
def test_bright_camera_is_tracked_as_it_is_thresholded(changes):
    run = VirtualRun(load_lab(changes=changes | {"losses.per_transfer": 0.05}), 0)
    rounds = [entry for cycle_index in range(10) for entry in run.run_cycle(cycle_index).rounds]
    assert np.array_equal([entry.tracked for entry in rounds], [entry.image.occupancy for entry in rounds])
