"""The effect of the acoustic transit time across the laser beam on an AOD's tones and on a strobe.

The beam samples a Gaussian average of the recent RF, whose width is half of `MotionModel.fill_us`. A cascade
of first-order lags approximates that Gaussian, since it is causal. Lensing follows Zhang et al.,
arXiv:2506.13724: the focus of a chirped axis moves by (speed x fill time / waist) Rayleigh ranges.

A narrow beam lets an AOD switch fast, but makes a wide spot. A beam whose radius the sound crosses in the
time T makes a spot whose waist is 1 / (pi T) in frequency, independent of the crystal and the lenses.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.jit import jit, jit_leaf
from artiq_pca.lab.optics import SOUND_MM_PER_US
from artiq_pca.physics.integrator import CHUNK_STEPS, MotionModel, Records
from artiq_pca.physics.model import describe_missing_keys

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# The effect on an AOD's tones: they are low-pass filtered, and a chirp acts as a lens.

LAGS = 8
SETTLING_TOLERANCE = 1e-6
# The response to a change has decayed after this many fill times.
MEMORY_FILLS = 6.0

# One tone in the crystal. `um` and `light` are the lag cascade, from its input at 0 to its output at LAGS. A
# frequency jump makes no intermediate spot, so `jump_um` bypasses the cascade and applies after `jump_steps`.
ACOUSTIC_STATE_DTYPE = np.dtype(
    [
        ("um", np.float64, LAGS + 1),
        ("light", np.float64, LAGS + 1),
        ("jump_um", np.float64),
        ("jump_steps", np.int64),
        ("busy", np.int64),
    ]
)


def compute_steady_acoustic_state(samples: Records) -> Records:
    """Return the steady state of the crystal under the constant tones `samples` [axis, tone]."""
    acoustic_state = np.zeros(samples.shape, ACOUSTIC_STATE_DTYPE)
    acoustic_state["um"] = samples["um"][..., None]
    acoustic_state["light"] = samples["light"][..., None]
    return acoustic_state


@jit_leaf
def _apply_pending_jump(acoustic_state: Records) -> None:
    for lag in range(LAGS + 1):
        acoustic_state["um"][lag] += acoustic_state["jump_um"]
    acoustic_state["jump_um"] = 0.0
    acoustic_state["jump_steps"] = 0


@jit_leaf
def _advance_lag_cascade(cascade: Records, value: float, smoothing_factor: float) -> float:
    """Advance a cascade of lags by one step with the input `value`; return its distance from steady state."""
    cascade[0] = value
    residual = 0.0
    for lag in range(1, LAGS + 1):
        cascade[lag] += smoothing_factor * (cascade[lag - 1] - cascade[lag])
        residual += abs(cascade[lag] - value)
    return residual


@jit
def apply_deflector(samples: Records, crystal: Records, model: MotionModel, aod: int) -> None:
    """Convert the `samples` [step, output, tone] of one AOD's RF into those of its light, in place.

    `crystal` [output, tone] has the dtype `ACOUSTIC_STATE_DTYPE`.

    Invariant: a tone that is not `busy` has its whole cascade at its input, so its samples need no change.
    """
    if model.fill_us == 0.0:
        return
    variance = (0.5 * model.fill_us / model.step_us) ** 2 / LAGS
    smoothing_factor = 2.0 / (1.0 + math.sqrt(1.0 + 4.0 * variance))
    delay_steps = 1 + int(LAGS * (1.0 - smoothing_factor) / smoothing_factor)
    lens = model.moving_tweezer.rayleigh_um * model.fill_us / model.moving_tweezer.waist_um / model.step_us
    for step in range(len(samples)):
        for output in range(2 * aod, 2 * aod + 2):
            for tone_index in range(samples.shape[2]):
                sample = samples[step, output, tone_index]
                acoustic_state = crystal[output, tone_index]
                displacement_um = sample["um"] - acoustic_state["um"][0] - acoustic_state["jump_um"]
                if (
                    not acoustic_state["busy"]
                    and abs(displacement_um) + abs(sample["light"] - acoustic_state["light"][0])
                    < SETTLING_TOLERANCE
                ):
                    continue
                if abs(displacement_um) > (
                    SETTLING_TOLERANCE if acoustic_state["light"][0] == 0.0 else model.moving_tweezer.waist_um
                ):
                    acoustic_state["jump_um"] += displacement_um
                    acoustic_state["jump_steps"] = delay_steps
                acoustic_state["jump_steps"] = max(acoustic_state["jump_steps"] - 1, 0)
                if acoustic_state["jump_steps"] == 0 or acoustic_state["light"][LAGS] < SETTLING_TOLERANCE:
                    _apply_pending_jump(acoustic_state)
                previous_um = acoustic_state["um"][LAGS]
                residual = _advance_lag_cascade(
                    acoustic_state["um"], sample["um"] - acoustic_state["jump_um"], smoothing_factor
                )
                residual += _advance_lag_cascade(acoustic_state["light"], sample["light"], smoothing_factor)
                acoustic_state["busy"] = residual > SETTLING_TOLERANCE or acoustic_state["jump_steps"] > 0
                sample["um"] = acoustic_state["um"][LAGS]
                sample["light"] = acoustic_state["light"][LAGS]
                sample["focus_um"] = lens * (sample["um"] - previous_um)


# The effect on a strobe, and the minimum beam width of a lab.

# Enough for six time steps in each of four slots.
STEPS_PER_STROBE = 24
MAX_CHUNK_STEPS = 64 * CHUNK_STEPS
# A beam within this factor of the minimum width gets no warning, to allow for rounding.
BEAM_WIDTH_TOLERANCE = 0.95
STROBE_IGNORED_WARNING = (
    "timing.strobe_mhz is set, and a single move cannot show whether atoms survive a strobe. Most AODs are "
    "too slow for it. Try the lab with `artiq-pca run`, or remove that key."
)


def build_strobed_models(
    lab: "Lab", models: list[list[MotionModel]] | None
) -> tuple[list[list[MotionModel]] | None, str]:
    """Return `models` [species][AOD] adapted to the lab's strobe, and a warning that lists the changes.

    The time steps resolve a strobe slot, and the beams have at least the minimum physical width. Without a
    strobe, `models` is returned unchanged. Raise `InputError` if there is a strobe and `models` is None.
    """
    if not lab.timing.strobe_mhz:
        return models, ""
    if models is None:
        raise InputError(
            "timing.strobe_mhz is set, and only trajectories can say whether atoms survive a strobe. "
            f"{describe_missing_keys(lab)}"
        )
    period_us = 1 / lab.timing.strobe_mhz
    step_us = min(models[0][0].step_us, period_us / STEPS_PER_STROBE)
    # A chunk must span every slot, or a tweezer would be treated as absent whenever it is off.
    steps = min(2 ** math.ceil(math.log2(period_us / step_us)), MAX_CHUNK_STEPS)
    fills_us = []
    warnings = ["The strobed release is experimental, and most AODs are too slow for it."]
    for aod, model in zip(lab.setup.aods, models[0], strict=True):
        view = aod.lab
        min_fill_us = _compute_min_fill_us(view, model.moving_tweezer.waist_um)
        fills_us.append(max(model.fill_us, min_fill_us))
        if model.fill_us < BEAM_WIDTH_TOLERANCE * min_fill_us:
            warnings.append(
                f"The trajectories take {view.aod.table_name}.beam_mm = "
                f"{2 * SOUND_MM_PER_US * min_fill_us:.2g}, "
                "since no narrower beam makes tweezers of this waist at this step_mhz."
            )
    strobed = [
        [
            model._replace(step_us=step_us, fill_us=fill_us, strobe_steps=steps)
            for model, fill_us in zip(species_models, fills_us, strict=True)
        ]
        for species_models in models
    ]
    return strobed, " ".join(warnings)


def _compute_min_fill_us(view: "Lab", waist_um: float) -> float:
    """Return the minimum fill time that, at the lab's MHz per site, gives spots of `waist_um`."""
    um_per_mhz = 0.0
    for axis in (0, 1):
        ends_hz = view.get_line_frequencies_hz(axis)[[0, -1]]
        um_per_mhz = max(
            um_per_mhz, float(np.ptp(view.to_position_um(axis, ends_hz)) / np.ptp(1e-6 * ends_hz))
        )
    return um_per_mhz / (math.pi * waist_um)


def apply_strobed_deflector(samples: Records, crystal: Records, model: MotionModel, aod: int) -> None:
    """Apply `apply_deflector` to tones that switch within the fill time.

    The beam averages the field, not the intensity: a pulse that fills half of the beam gives a quarter of the
    depth. The field profile is wider than the intensity profile by sqrt(2). The remaining light goes into the
    spot's wings, and is ignored.
    """
    aod_samples = samples[:, 2 * aod : 2 * aod + 2]
    aod_samples["light"] **= 0.5
    apply_deflector(samples, crystal, model._replace(fill_us=math.sqrt(2) * model.fill_us), aod)
    aod_samples["light"] **= 2
    aod_samples["focus_um"] /= math.sqrt(2)
