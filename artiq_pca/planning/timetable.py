"""The start and end times of a plan's steps, with several concurrent AODs.

Steps whose tweezers come within the clearance of each other keep their move table order: the later starts
only after the earlier has ended. A step reserves its entire path for its entire duration, so the rule holds
for any sweep profile. Each tweezer then encounters the same trapped atoms as in serial execution, which has
been validated.

`footprints` computes the tweezer paths, `precedence` builds timetables, `timetable_validation` checks them by
an independent method, and `aod_assignment` selects the AODs.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.lab.motion import CONSTANT_SPEED, MOTION_POWERS, compute_sweep_us
from artiq_pca.planning.move_table import CHAIN, RELEASE

if TYPE_CHECKING:
    from artiq_pca.planning.trace import PlanTrace


class MoveTiming(NamedTuple):
    """The microseconds for one depth ramp and for a sweep of one site, and the `timing.motion`."""

    t1_us: float = 35.0
    t2_us: float = 30.0
    motion: str = CONSTANT_SPEED


PAPER_TIMING = MoveTiming()


class Timetable(NamedTuple):
    """The start and end of each step, in move table order, in microseconds from the plan's start."""

    start_us: Floats
    end_us: Floats

    @property
    def time_us(self) -> float:
        """The end time of the last step."""
        return float(self.end_us.max(initial=0.0))


class AodRequirements(NamedTuple):
    """The capabilities that one AOD needs for its move groups. Pairs are (rows, columns).

    `tones` is the maximum count of active tones. `tone_gap_um` is the minimum distance between two of them,
    and is infinite if at most one is ever active.
    """

    hardware: str
    tones: tuple[int, int]
    tone_gap_um: tuple[float, float]


def compute_nominal_us(trace: "PlanTrace", timing: MoveTiming) -> Floats:
    """Return the duration of each step of `trace`, in microseconds."""
    steps = trace.steps
    is_ramp = (steps["kind"] <= RELEASE) & (steps["stage"] != CHAIN)
    sweeps_us = compute_sweep_us(steps["distance"], timing.t2_us, get_motion_power(timing.motion))
    return np.where(is_ramp, timing.t1_us, sweeps_us)


def build_serial_timetable(step_us: Floats) -> Timetable:
    """Return the timetable of a single AOD, for steps of duration `step_us`."""
    edges_us = np.concatenate([[0.0], np.cumsum(step_us)])
    return Timetable(edges_us[:-1], edges_us[1:])


def get_motion_power(motion: str) -> float:
    """Return the exponent of the distance in a sweep's duration, for the law `motion`."""
    if motion not in MOTION_POWERS:
        raise InputError(f"Unknown motion {motion!r}. {suggest_choice(str(motion), MOTION_POWERS)}")
    return MOTION_POWERS[motion]
