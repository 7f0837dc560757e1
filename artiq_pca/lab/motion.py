"""Sweep durations, and sweep and ramp shapes, shared by the cost model, the compiler and the physics."""

from typing import Any

import numpy as np

# For each `timing.motion`, the exponent of the distance in a sweep's duration.
MOTION_POWERS = {"constant-speed": 1.0, "constant-acceleration": 0.5}
CONSTANT_SPEED = "constant-speed"
# The ratio of a sweep's peak speed to its mean speed.
PEAK_SPEED_RATIOS = {"linear": 1, "minimum-jerk": 1.875, "constant-jerk": 1.5, "constant-acceleration": 2}


def compute_sweep_us(sites: Any, t2_us: float, power: float) -> Any:
    """Return the duration of a sweep whose longest path is `sites`, a scalar or an array.

    `t2_us` is the duration for one site, and `power` is from `MOTION_POWERS`. Compiled code can call this
    function once it is wrapped in `jit.jitable`.
    """
    return t2_us * (sites if power == 1.0 else sites**power)


def evaluate_sweep_shape(name: str, time: Any) -> Any:
    """Return the fraction of the distance that the `timing.sweep` `name` covers by the fractional `time`."""
    return {
        "linear": time,
        "minimum-jerk": time**3 * (10 - 15 * time + 6 * time**2),
        "constant-jerk": time**2 * (3 - 2 * time),
        "constant-acceleration": np.where(time < 0.5, 2 * time**2, 1 - 2 * (1 - time) ** 2),
    }[name]


def evaluate_ramp_shape(name: str, time: Any) -> Any:
    """Return the fractional depth of a capture with the `timing.ramp` `name` at `time`, in units of t1."""
    return {"linear": time, "gentle": time**2}[name]
