"""Alignment in the virtual lab, checked against simulation parameters that it cannot read."""

import numpy as np
import pytest
from scipy import ndimage

from artiq_pca.alignment.methods import ATOMS, BOTH, LIGHT
from artiq_pca.alignment.procedure import align
from artiq_pca.alignment.steps import AlignmentFailed, TweezerImageStep
from artiq_pca.cycle.records import Outcome
from artiq_pca.errors import InputError
from artiq_pca.lab import load_lab
from artiq_pca.rf.assessment import assess_lab
from artiq_pca.sim.rig import VirtualRig
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.alignment.labs import (
    CHROMATIC,
    FAULTY,
    MIRRORED_COLUMNS,
    MIRRORED_ROWS,
    SMALL,
    SWAPPED,
    measure_true_errors,
)

NO_LIGHT = {"simulation.tweezer_photons": 0}
EVEN = {"simulation.rows.efficiency": [], "simulation.columns.efficiency": []}


class CheckingExecutor(VirtualRig):
    """Passes each frame through `camera`, and checks that each step obeys the RF limits and ends off."""

    def __init__(self, world, camera=None):
        super().__init__(world)
        self.camera = camera or (lambda frame, step: frame)
        apply_waveform, self.amplitudes = world.hear, np.zeros((2, 512))

        def check_and_apply_trace(trace):
            for _, output, tone, hz, amplitude, *_ in trace.tolist():
                aod = (world.lab.aod.rows, world.lab.aod.columns)[output]
                assert aod.band_min_mhz <= hz / 1e6 <= aod.band_max_mhz
                self.amplitudes[output, tone] = amplitude
                if amplitude and len(trace) < 40:  # a sweep is the compiler's, which holds the limits itself
                    assert self.amplitudes[output].sum() <= (aod.max_peak or np.inf) + 1e-9
                    assert (self.amplitudes[output] ** 2).sum() <= aod.max_power + 1e-9
            apply_waveform(trace)

        world.hear = check_and_apply_trace

    def execute_step(self, rf, step):
        frame = super().execute_step(rf, step)
        assert self.world.is_off
        return self.camera(frame, step)


def run_alignment(settings, method=LIGHT, camera=None, ideal=False, world=None, **options):
    lab = load_lab(None, settings)
    world = world or VirtualLab(lab, seed=1, ideal=ideal)
    # The alignment must not have access to the simulation parameters.
    lab_without_simulation = lab.replace({"simulation": {}})
    result = align(
        CheckingExecutor(world, camera),
        lab_without_simulation,
        world.calibration(),
        method,
        **{"spots_per_line": 30, **options},
    )
    return result, result.lab.replace({"simulation": lab.simulation.model_dump()})


def count_defect_free_cycles(lab, cycles=10):
    run = VirtualRun(lab.replace({"cycle.rounds": 1}), seed=5, ideal=True)
    return sum(run.run_cycle(cycle_index).outcome == Outcome.DEFECT_FREE for cycle_index in range(cycles))


@pytest.mark.parametrize(
    ("extra_settings", "expected_axes"),
    [
        ({}, (False, False, False)),
        (MIRRORED_COLUMNS | {"rf.backend": "phaser", "simulation.camera": "qcmos"}, (False, False, True)),
        (SWAPPED | {"rf.backend": "spectrum", "simulation.rotation_deg": 12}, (True, False, False)),
        (
            SWAPPED | MIRRORED_ROWS | {"rf.backend": "urukul", "aod.columns.max_power": 0.3},
            (True, True, False),
        ),
    ],
    ids=["plain", "mirrored", "swapped", "swapped and mirrored"],
)
def test_alignment_makes_rearrangement_succeed(extra_settings, expected_axes):
    lab = load_lab(None, FAULTY | extra_settings)
    assert (
        count_defect_free_cycles(lab) == 0
        and measure_true_errors(lab)[0] > 1
        and measure_true_errors(lab)[1] > 0.15
    )
    result, aligned_lab = run_alignment(FAULTY | extra_settings)
    position_error, spread = measure_true_errors(aligned_lab)
    assert position_error < 0.02 and spread < 0.05
    assert count_defect_free_cycles(aligned_lab) == 10
    assert (result.swapped, result.is_mirrored(0), result.is_mirrored(1)) == expected_axes
    metrics = result.compute_metrics()
    assert not result.rejection_reason and metrics["arrival_before"] < 0.5 < 0.97 < metrics["arrival_after"]
    assert metrics["depth_spread_before"] > 0.25 and metrics["depth_spread_after"] < 0.05
    assert not assess_lab(aligned_lab, shots=2).problems


def test_atom_scan_measures_and_removes_chromatic_shift():
    by_light, shifted = run_alignment(FAULTY | CHROMATIC)
    assert measure_true_errors(shifted)[0] > 0.4 and BOTH in by_light.rejection_reason
    result, aligned_lab = run_alignment(FAULTY | CHROMATIC, BOTH)
    assert (
        measure_true_errors(aligned_lab)[0] < 0.06
        and count_defect_free_cycles(aligned_lab) == 10
        and not result.rejection_reason
    )
    assert result.compute_metrics()["chromatic_shift_sites"] == pytest.approx(
        measure_true_errors(shifted)[0], abs=0.06
    )


def test_atoms_alone_find_swapped_and_mirrored_axes():
    band = {
        f"aod.{axis}.band_{end}_mhz": mhz
        for axis in ("rows", "columns")
        for end, mhz in (("min", 91), ("max", 108))
    }
    result, aligned_lab = run_alignment(FAULTY | EVEN | NO_LIGHT | SWAPPED | MIRRORED_COLUMNS | band, ATOMS)
    assert (result.swapped, result.is_mirrored(0), result.is_mirrored(1)) == (True, False, True)
    assert measure_true_errors(aligned_lab)[0] < 0.08 and count_defect_free_cycles(aligned_lab) == 10


@pytest.mark.parametrize(
    "extra_settings",
    [
        {"traps.rows": 1, "target.pattern": "1x3", **SWAPPED},
        {"traps.row_positions_um": [0, 3, 6, 12, 15, 18], "aod.hardware": "single", "cycle.planner": "lsap"},
        {"traps.mask": ["011111110", "111111111", "111111111", "111111111", "111111111", "000000000"]},
        {"simulation.rows.centre_mhz": 86.0, "simulation.columns.centre_mhz": 113.0, **EVEN},
        {
            "aod.swap_axes": True,
            "simulation.swap_axes": False,
            "aod.rows.step_mhz": 2.3,
            "aod.columns.step_mhz": -0.45,
        },
    ],
    ids=["chain", "uneven rows", "mask", "out of the frame", "swapped in error, steps far off"],
)
def test_alignment_handles_other_arrays_and_initial_settings(extra_settings):
    result, aligned_lab = run_alignment(FAULTY | extra_settings, ideal=True, spots_per_line=10)
    assert measure_true_errors(aligned_lab)[0] < 0.02 and result.after.arrival_fraction == 1


def test_correctly_configured_aod_is_unchanged():
    result, aligned_lab = run_alignment(SMALL)
    assert (
        not aligned_lab.aod.rows.flattening
        and not aligned_lab.aod.columns.flattening
        and not result.get_warnings()
    )
    assert aligned_lab.get_line_frequencies_hz(1) == pytest.approx(
        result.old_lab.get_line_frequencies_hz(1), abs=2e4
    )


def test_alignment_tolerates_leftover_atoms_stray_light_and_invalid_frames():
    world = VirtualLab(load_lab(None, FAULTY), seed=1)
    rng = np.random.default_rng(0)
    world.load()

    def camera(frame, step):
        frame[3:6, 40:43] += 9000  # the undeflected beam
        if isinstance(step, TweezerImageStep) and rng.random() < 0.05:
            frame[tuple(rng.integers(frame.shape))] += 20000
        if rng.random() < 0.1:
            return "it was lost."
        return frame

    position_error, spread = measure_true_errors(run_alignment(FAULTY, camera=camera, world=world)[1])
    assert position_error < 0.02 and spread < 0.05


def test_alignment_equalises_nonlinear_aod():
    world = VirtualLab(load_lab(None, FAULTY), seed=1, ideal=True)
    dark = world.expose().astype(float)

    def compress_light(frame, step):
        light = frame - dark
        if isinstance(step, TweezerImageStep) and light.any():
            return dark + light * (light.sum() / 5e4) ** -0.3
        return frame

    result, aligned_lab = run_alignment(
        FAULTY | {"aod.hardware": "single"}, camera=compress_light, world=world, spots_per_line=10
    )
    assert len(result.spot_measurements) > 2 and measure_true_errors(aligned_lab)[1] < 0.02


def shear_frame(frame, step):
    """Simulate an AOD whose axes are 8 degrees from a right angle."""
    if not isinstance(step, TweezerImageStep):
        return frame
    shear = np.array([[1, 0.14], [0, 1]])
    centre = np.array(frame.shape) / 2
    return ndimage.affine_transform(frame, shear, centre - shear @ centre, order=1, mode="nearest")


@pytest.mark.parametrize(
    ("extra_settings", "options", "message"),
    [
        (NO_LIGHT, {}, 'No spot .* method "atoms"'),
        ({"simulation.tweezer_photons": 5000, "simulation.psf_sigma_px": 0.6}, {}, "saturated at 65535"),
        ({}, {"camera": lambda frame, step: frame.clip(max=1400)}, "saturated at 1400"),
        ({"aod.columns.band_min_mhz": 95.0}, {}, r"columns need 94\.\d+ to 101\.\d+ MHz, outside the band"),
        (
            {},
            {"camera": shear_frame, "ideal": True},
            r"axes are (7\.[89]|8\.[01])\d degrees from a right angle",
        ),
        ({"simulation.rows.efficiency": [[99.0, 0.05], [100.0, 1.0]]}, {}, r"98\.5\d MHz, for row 0"),
        ({"simulation.loading_probability": 0}, {}, "showed 0 atoms"),
        ({}, {"camera": lambda frame, step: "it is unplugged."}, "10 tries .* unplugged"),
        ({}, {"camera": lambda frame, step: frame[1:]}, "camera's region"),
        (
            {"simulation.rows.centre_mhz": 140, "aod.rows.band_min_mhz": 95, "aod.rows.band_max_mhz": 105},
            {"method": ATOMS},
            "only 0 of the 6 rows",
        ),
    ],
)
def test_alignment_failure_reports_cause(extra_settings, options, message):
    with pytest.raises(AlignmentFailed, match=message):
        run_alignment(FAULTY | extra_settings, spots_per_line=10, **options)


def test_unknown_method_is_rejected():
    with pytest.raises(InputError, match="Did you mean 'atoms'"):
        run_alignment(FAULTY, "atom")


def test_saved_lab_file_is_complete_and_overwrites_nothing(tmp_path):
    old = tmp_path / "my lab.toml"
    old.write_text("# mine\n")
    result, _ = run_alignment(FAULTY | SWAPPED | {"aod.rows.tones": 8}, ideal=True, spots_per_line=10)
    first = result.save(old, "By a test.\nrows = 1")
    second = result.save(first, "Again.")
    assert [first.name, second.name] == ["my lab-aligned-1.toml", "my lab-aligned-2.toml"]
    assert old.read_text() == "# mine\n" and "The axes were swapped" in first.read_text()
    assert load_lab(first).to_dict() == result.lab.to_dict()
    assert any("tones in place of" in warning for warning in result.get_warnings())


def test_a_result_that_loses_atoms_is_marked_as_unproven(tmp_path):
    result, _ = run_alignment(FAULTY | {"timing.t2_us": 5}, ideal=True, spots_per_line=10)
    assert "longer t1 and t2" in result.rejection_reason
    assert result.save(tmp_path / "lab.toml", "").name == "lab-aligned-unproven-1.toml"


def test_unexpected_transport_loss_is_reported():
    result, _ = run_alignment(SMALL | {"simulation.losses.per_transfer": 0.025}, spots_per_line=10)
    assert not result.rejection_reason and "The tweezer lost" in result.get_warnings()[0]
