"""Tests of the trajectory model against published measurements."""

import numpy as np
import pytest

from tests.physics import published
from tests.physics.published import BLUVSTEIN, MANETSCH, ZHANG, find_half_survival_us


def test_half_of_bluvsteins_atoms_survive_at_the_measured_time():
    times = list(BLUVSTEIN)
    assert find_half_survival_us(times, list(BLUVSTEIN.values())) == pytest.approx(140, abs=1)
    assert find_half_survival_us(
        times, [published.simulate_bluvstein_move(time, 400) for time in times]
    ) == pytest.approx(140, rel=0.1)


@pytest.mark.parametrize("fill_us", [0, 5])
def test_manetschs_long_move_survives(fill_us):
    assert published.simulate_manetsch_long_move(fill_us) >= 0.995


@pytest.mark.parametrize("time_us", MANETSCH)
def test_repeated_transfer_survival_matches_manetsch(time_us):
    simulated = published.simulate_manetsch_transfers(time_us, atoms=800)
    assert {count: simulated[count] for count in MANETSCH[time_us]} == pytest.approx(
        MANETSCH[time_us], abs=0.08
    )


def test_lensing_shifts_zhangs_knees_and_puts_zero_jerk_first():
    def find_knee_us(shape, times, **options):
        return find_half_survival_us(
            times, [published.simulate_zhang_move(shape, time, atoms=150, **options) for time in times]
        )

    for shape, measured in ZHANG.items():
        assert find_knee_us(shape, np.arange(120, 190, 10), fill_us=0.0) == pytest.approx(148, rel=0.1)
        # The two measured knees are 15 % apart, so this fixes their order too.
        expected = find_half_survival_us(list(measured), list(measured.values()))
        assert find_knee_us(shape, np.arange(200, 310, 15)) == pytest.approx(expected, rel=0.06)
