"""The values of t1, t2, the sweep shape and the clearance for a lab that leaves them unset.

They are closed formulas, so they need no numba and are the same on every machine. Their constants are
fitted to the trajectories of `artiq_pca.physics`. A derived key stays out of `model_fields_set`, so that
`Lab.replace` derives it again, while `Lab.to_dict` and the log hold its value.
"""

import math
from typing import TYPE_CHECKING, Any, TypeVar

from artiq_pca.lab.motion import MOTION_POWERS, PEAK_SPEED_RATIOS, compute_sweep_us
from artiq_pca.lab.optics import (
    SAFE_WAISTS,
    Optics,
    compute_radial_period_us,
    find_widest_site_um,
    resolve_optics,
)
from artiq_pca.lab.section import Section
from artiq_pca.lab.tables import DEFAULT_T1_US, DEFAULT_T2_US, MAX_DURATION_US

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab

SMOOTH_SWEEP = "constant-jerk"
# t1, in radial periods of a static trap.
RAMP_PERIODS = 3.8
# The time to travel one waist is the sum of these multiples of the radial period and the fill time.
WAIST_PERIODS = 1.7
WAIST_FILL_TIMES = 1.75
# A static trap under a tweezer takes at most this fraction of its stiffness, which keeps t2 finite.
MAX_STIFFNESS_RATIO = 0.8
# Below this fraction of the derived t2, a smooth sweep's peak speed heats more than a linear one's ends.
MIN_SMOOTH_T2_FRACTION = 0.6

SectionT = TypeVar("SectionT", bound=Section)


def derive_unset_values(lab: "Lab") -> "Lab":
    """Return `lab` with values that avoid atom loss for its unset timing and clearance keys."""
    setup = lab.setup
    views = [
        setup.create_view(species.id, index) for species in setup.species for index in species.aod_indices
    ]
    optics = list(filter(None, map(resolve_optics, views)))
    timing = _set_defaults(lab.timing, _derive_timing(lab, optics))
    traps = _set_defaults(lab.traps, _derive_clearance(lab, optics))
    return lab.model_copy(update={"timing": timing, "traps": traps})


def _derive_timing(lab: "Lab", optics: list[Optics]) -> dict[str, Any]:
    if lab.timing.strobe_mhz:
        return {}  # a strobed bus keeps its speed through its releases, and t1 / t2 sets its slot count
    # `lanes` takes an atom through about seven sweeps, and each linear one starts and stops abruptly.
    values: dict[str, Any] = {"sweep": SMOOTH_SWEEP} if _may_use_lanes(lab) else {}
    if not optics:
        return values
    t1_us = max(
        RAMP_PERIODS * compute_radial_period_us(view_optics.mass_u, view_optics.static)
        for view_optics in optics
    )
    values["t1_us"] = _round_time_us(max(t1_us, DEFAULT_T1_US))
    t2_us = max(_compute_site_time_us(lab, view_optics) for view_optics in optics)
    if not lab.timing.has_explicit_t2:
        peak_speed_factor = max(1.0, PEAK_SPEED_RATIOS[lab.timing.sweep] / PEAK_SPEED_RATIOS[SMOOTH_SWEEP])
        values["t2_us"] = _round_time_us(max(peak_speed_factor * t2_us, DEFAULT_T2_US))
    if not lab.timing.has_explicit_t2 or lab.t2_us >= MIN_SMOOTH_T2_FRACTION * t2_us:
        values["sweep"] = SMOOTH_SWEEP
    return values


def _compute_site_time_us(lab: "Lab", optics: Optics) -> float:
    """Return the t2 at which an atom survives both the static traps that it passes and the AOD's lensing."""
    period_us = compute_radial_period_us(optics.mass_u, optics.moving_tweezer)
    waist_time_us = WAIST_PERIODS * period_us
    if lab.traps.source == "static":
        stiffness_ratio = (period_us / compute_radial_period_us(optics.mass_u, optics.static)) ** 2
        waist_time_us /= 1 - min(stiffness_ratio, MAX_STIFFNESS_RATIO)
    waist_time_us += WAIST_FILL_TIMES * optics.fill_us
    site_waists = find_widest_site_um(lab) / min(optics.static.waist_um, optics.moving_tweezer.waist_um)
    # With constant acceleration, the longest sweep is the fastest.
    max_sweep_sites = max(len(lab.traps.get_lines_um(axis)) for axis in (0, 1))
    speed_factor = max_sweep_sites / compute_sweep_us(max_sweep_sites, 1.0, MOTION_POWERS[lab.timing.motion])
    return waist_time_us * site_waists * speed_factor


def _derive_clearance(lab: "Lab", optics: list[Optics]) -> dict[str, Any]:
    """Return a larger clearance if half the pitch is unsafe for `lanes`, which moves between traps."""
    if not optics or not _may_use_lanes(lab):
        return {}
    safe_um = SAFE_WAISTS * max(
        beam.waist_um for view_optics in optics for beam in (view_optics.static, view_optics.moving_tweezer)
    )
    if safe_um <= lab.geometry.clearance_um:
        return {}
    return {"clearance_um": min(safe_um, lab.geometry.pitch_um)}


def _may_use_lanes(lab: "Lab") -> bool:
    if lab.cycle.planner == "auto":
        return len(lab.setup.species) > 1 or not lab.geometry.is_full_grid
    return lab.cycle.planner == "lanes"


def _round_time_us(time_us: float) -> float:
    return min(float(math.ceil(time_us)), MAX_DURATION_US)


def _set_defaults(section: SectionT, values: dict[str, Any]) -> SectionT:
    """Return a copy of `section` with `values` for its unset keys, which stay out of `model_fields_set`."""
    explicit_values = {
        key: value for key, value in section if key in section.model_fields_set and value is not None
    }
    return section.model_construct(set(explicit_values), **(dict(section) | values | explicit_values))
