"""Alignment of arrays that are rotated against the AOD, or specified by position."""

import numpy as np
import pytest

from artiq_pca.alignment.methods import ATOMS, LIGHT
from artiq_pca.lab import load_lab
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.alignment.labs import FAULTY, MIRRORED_COLUMNS, OFFSET_SCALED_UNEVEN, SWAPPED, measure_true_errors
from tests.alignment.test_procedure import EVEN, NO_LIGHT, count_defect_free_cycles, run_alignment

ROTATION_KEY = "simulation.array_rotation_deg"
NARROW = {
    f"aod.{axis}.band_{end}_mhz": mhz
    for axis in ("rows", "columns")
    for end, mhz in (("min", 90), ("max", 110))
}


def build_listed_settings(positions_um):
    times = {"sequence.load_ms": 10, "sequence.exposure_ms": 5}
    traps = {"traps.positions_um": np.round(positions_um, 3).tolist(), "target.sites": [0, 1, 2, 3]}
    return traps | times | OFFSET_SCALED_UNEVEN | {"cycle.planner": "auto"}


def generate_scattered_points(count=24):
    points = []
    rng = np.random.default_rng(4)
    while len(points) < count:
        point = rng.uniform(0, 30, 2)
        if all(np.hypot(*(point - other)) > 4 for other in points):
            points.append(point)
    return np.array(points)


def test_rotation_within_tolerance_is_reported_but_not_applied():
    result, aligned_lab = run_alignment(FAULTY | {ROTATION_KEY: 1.0}, ideal=True, spots_per_line=10)
    assert result.compute_metrics()["rotation_deg"] == pytest.approx(1, abs=0.05)
    assert (aligned_lab.traps.rotation_deg, aligned_lab.cycle.planner) == (
        0,
        "pca",
    ) and count_defect_free_cycles(aligned_lab, 3) == 3
    assert "left as it is" in " ".join(result.report())


@pytest.mark.parametrize(
    ("extra_settings", "options"),
    [
        ({ROTATION_KEY: 1.0}, {"tolerance_sites": 0.05}),
        ({ROTATION_KEY: -12.0} | SWAPPED | MIRRORED_COLUMNS, {}),
        ({ROTATION_KEY: 6.0} | SWAPPED | EVEN | NO_LIGHT | NARROW, {"method": ATOMS}),
        ({ROTATION_KEY: 5.0, "traps.rows": 1, "target.pattern": "1x2"}, {}),
    ],
    ids=["slight", "gross", "by atoms", "chain"],
)
def test_rotated_grid_is_aligned_and_rearranges(extra_settings, options):
    result, aligned_lab = run_alignment(FAULTY | extra_settings, ideal=True, spots_per_line=10, **options)
    by_atoms = options.get("method") == ATOMS
    assert aligned_lab.traps.rotation_deg == pytest.approx(
        extra_settings[ROTATION_KEY], abs=0.6 if by_atoms else 0.1
    )
    assert measure_true_errors(aligned_lab)[0] < (0.08 if by_atoms else 0.02) and not result.rejection_reason
    assert aligned_lab.cycle.planner == "auto" and "'auto'" in result.get_warnings()[0]
    assert count_defect_free_cycles(aligned_lab, 3) >= 2
    assert result.old_lab.replace(result.get_changes()).to_dict() == result.lab.to_dict()


@pytest.mark.parametrize("method", [LIGHT, ATOMS])
def test_scattered_traps_are_aligned(method):
    settings = (
        build_listed_settings(generate_scattered_points())
        | {ROTATION_KEY: 3.0}
        | SWAPPED
        | (EVEN | NARROW if method == ATOMS else {})
    )
    assert measure_true_errors(load_lab(None, settings))[0] > 1
    result, aligned_lab = run_alignment(settings, method, spots_per_line=10)
    assert (
        measure_true_errors(aligned_lab)[0] < 0.08
        and not result.rejection_reason
        and count_defect_free_cycles(aligned_lab, 3) == 3
    )


@pytest.mark.parametrize("shift_um", [2, 0], ids=["triangular", "oblong"])
def test_listed_lattice_keeps_positions_and_planner(shift_um):
    points = [
        (4 * np.sqrt(0.75) * row, 4 * column + shift_um * (row % 2))
        for row in range(5)
        for column in range(6)
    ]
    result, aligned_lab = run_alignment(
        build_listed_settings(points) | {"cycle.planner": "pca"}, ideal=True, spots_per_line=10
    )
    assert measure_true_errors(aligned_lab)[0] < 0.02 and result.after.arrival_fraction == 1
    assert not [key for key in result.get_changes() if not key.startswith("aod.")]


def test_slanted_chain_is_aligned_by_atoms():
    result, aligned_lab = run_alignment(
        build_listed_settings([(2 * k, 3 * k) for k in range(10)]) | EVEN | NARROW, ATOMS
    )
    assert measure_true_errors(aligned_lab)[0] < 0.1 and not result.rejection_reason


def test_mistyped_position_is_corrected_by_light():
    points = generate_scattered_points()
    world = VirtualLab(load_lab(None, build_listed_settings(points)), seed=1)
    typed = points.copy()
    typed[5] += (1.2, -1.0)
    result, aligned_lab = run_alignment(build_listed_settings(typed), world=world, spots_per_line=10)
    tones = [
        [lab.to_frequency_hz(axis, lab.geometry.points_um[:, axis]) for axis in (0, 1)]
        for lab in (aligned_lab, run_alignment(build_listed_settings(points), spots_per_line=10)[1])
    ]
    np.testing.assert_allclose(*tones, atol=6e4)
    assert not result.rejection_reason and "traps.positions_um" in result.get_changes()
