"""Equalise the comb of an AOD-generated chain. Its tones are the traps, so no positions need aligning."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from artiq_pca.alignment.atom_detection import MultiSpeciesDetector
from artiq_pca.alignment.by_light import (
    CONVERGED_LIGHT_ERROR,
    MAX_MEASUREMENTS,
    MIN_BRIGHTNESS_FRACTION,
    SpotFinder,
)
from artiq_pca.alignment.frequency_map import Changes, FrequencyMap, round_amplitude_down
from artiq_pca.alignment.steps import AlignmentFailed, ImageStep, Script, StepExecutor, TweezerImageStep
from artiq_pca.array_types import Floats
from artiq_pca.lab import Lab
from artiq_pca.lab.chain import Chain
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.tuning import Tuning


@dataclass(frozen=True)
class CombIntensity:
    """Each tone's light relative to the mean, and the relative camera noise of those values."""

    light: Floats
    noise: float

    @property
    def is_converged(self) -> bool:
        """Whether the remaining spread is negligible or within the noise."""
        # A correction leaves one pass's noise in the comb, and the next pass adds its own.
        return bool(self.light.std() < max(CONVERGED_LIGHT_ERROR, 2 * self.noise))


@dataclass(frozen=True)
class CombEqualisation:
    """The result of `equalise_comb`.

    `lab` is `old_lab` with `keys` changed. `passes` holds the light of the tones at `mhz` in each pass.
    """

    old_lab: Lab
    lab: Lab
    keys: Changes
    mhz: Floats
    passes: list[CombIntensity]

    @property
    def rejection_reason(self) -> str:
        """Why the result should not be used, or "" if it is valid."""
        if self.passes[-1].is_converged:
            return ""
        return (
            f"The comb's depths still spread by {self.passes[-1].light.std():.1%} after {len(self.passes)} "
            "passes. The laser may drift, or the AOD or its amplifier may be saturated."
        )

    def get_measured_keys(self) -> Changes:
        """Return every measured lab key with its value."""
        return self.keys

    get_changes = get_measured_keys

    def compute_metrics(self) -> dict[str, float]:
        """Return the numeric results by name."""
        before = float(self.passes[0].light.std())
        after = float(self.passes[-1].light.std())
        return {"depth_spread_before": before, "depth_spread_after": after}

    def report(self) -> list[str]:
        """Return the results as lines of text."""
        return [
            "Spread of the comb's depths, with noise: {depth_spread_before:.1%} before, "
            "{depth_spread_after:.1%} after.".format(**self.compute_metrics()),
            "That was measured by light alone, and not tried on atoms. Put the camera's filter back.",
        ]

    def get_warnings(self) -> list[str]:
        """Return the warnings about `lab`, each with a recommendation."""
        old, new = (math.prod(a.tone_amplitude for a in Tuning(lab).axes) for lab in (self.old_lab, self.lab))
        if new > 0.99 * old:
            return []
        return [
            "The AOD's limits leave no room for stronger tones, so all are weaker. To keep the depth, give "
            f"the laser {(old / new) ** 2:.2f} times the power."
        ]


def equalise_comb(
    executor: StepExecutor,
    lab: Lab,
    chain: Chain,
    detector: MultiSpeciesDetector,
    image_count: int,
    on_progress: Callable[[str], None],
) -> CombEqualisation:
    """Enable the entire comb of the one-AOD `lab`, and correct each tone until all are equally bright."""
    sites = chain.get_sites(0)
    axis = chain.axis
    finder = SpotFinder(FrequencyMap.from_lab(lab), detector)
    hz = lab.to_frequency_hz(axis, lab.geometry.points_um[sites, axis])
    factors = lab.get_aod_axis(axis).interpolate_flattening(hz)
    order = np.argsort(hz)
    trial_lab = lab
    passes = []
    keys = _build_amplitude_changes(lab, axis, hz[order], factors[order])
    for pass_index in range(1, MAX_MEASUREMENTS + 1):
        on_progress(f"Measuring the light of each tone, pass {pass_index}.")
        passes.append(last := executor.run(trial_lab, _measure_comb(trial_lab, chain, finder, image_count)))
        if last.is_converged or pass_index == MAX_MEASUREMENTS:
            break  # return the settings that were measured, without a further correction
        factors = factors / np.sqrt(last.light)
        keys = _build_amplitude_changes(lab, axis, hz[order], factors[order])
        trial_lab = lab.replace(keys)
    return CombEqualisation(lab, lab.replace(keys), keys, hz / 1e6, passes)


def _build_amplitude_changes(lab: Lab, axis: int, hz: Floats, factors: Floats) -> Changes:
    """Return the amplitude keys. The nominal amplitude is reduced until all tones fit within the limits."""
    table = f"aod.{AXIS_NAMES[lab.get_output_index(axis)]}"
    tuned = Tuning(lab).axes[lab.get_output_index(axis)]
    factors = factors.round(4)
    max_amplitude = min(tuned.max_peak / len(hz), math.sqrt(lab.get_aod_axis(axis).max_power / len(hz)))
    return {
        f"{table}.flattening": np.column_stack([(hz / 1e6).round(5), factors]).tolist(),
        f"{table}.tone_amplitude": round_amplitude_down(
            min(tuned.tone_amplitude, max_amplitude / float(factors.max()))
        ),
    }


def _measure_comb(lab: Lab, chain: Chain, finder: SpotFinder, image_count: int) -> Script[CombIntensity]:
    sites = chain.get_sites(0)
    geometry = lab.geometry
    rows, columns = (np.unique(geometry.to_sites(a, geometry.points_um[sites, a]).round(6)) for a in (0, 1))
    tweezer_step = TweezerImageStep(Compiler(lab), (rows.tolist(), columns.tolist()))
    yield from finder.acquire_frame(ImageStep())
    yield from finder.acquire_frame(tweezer_step)  # disables the tones, which may have been on while idle
    yield from finder.measure_background()
    lights = np.full((image_count, len(sites)), np.nan)
    for image_lights in lights:
        frame = yield from finder.acquire_frame(tweezer_step)
        light = finder.subtract_background(frame)
        for tone, pixel in enumerate(finder.site_pixels[sites]):
            if spot := finder.find_spot_near(frame, light, pixel, 0.45 * finder.pitch_px):
                image_lights[tone] = spot.light
    is_detected = np.isfinite(lights).mean(axis=0) > 0.5
    if is_detected.sum() <= len(sites) / 2:
        raise AlignmentFailed(
            f"Only {is_detected.sum()} of the comb's {len(sites)} spots showed on the traps' sites. Put a "
            "filter that dims the tweezers' light in place of the one that blocks it."
        )
    means = np.nanmean(np.where(is_detected, lights, 0), axis=0)
    for tone in np.flatnonzero(means < MIN_BRIGHTNESS_FRACTION * means.mean())[:1]:
        raise AlignmentFailed(
            f"The trap {geometry.format_site(sites[tone])} does not show, or has under "
            f"{MIN_BRIGHTNESS_FRACTION:.0%} of the comb's mean light. Check the AOD's Bragg angle, and that "
            "nothing clips the beam."
        )
    normalised = (
        lights / np.nanmean(lights / means, axis=1, keepdims=True) / means
    )  # without the laser's drift
    return CombIntensity(means / means.mean(), math.sqrt(np.nanvar(normalised) / image_count))
