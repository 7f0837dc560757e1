"""Find damage in calibration frames before the sites are known, by comparing each frame with the others."""

import numpy as np

from artiq_pca.array_types import Frame, Mask
from artiq_pca.wraparound import WRAPAROUND_ERROR, has_wraparound

# A pixel value of 0 is missing data if the background lies this many noise sigmas above it.
MIN_ZERO_SIGMAS = 4.5
MIN_DAMAGED_PIXELS = 8
MAX_REFERENCE_FRAMES = 15
MAX_REFERENCE_PIXELS = 2**14


def find_damaged_frames(frames: Frame) -> dict[int, str]:
    """Return the cause for the index of each damaged frame in `frames` [frame, row, column].

    Damage that all frames share, except wraparound, is left to `FrameValidator`.
    """
    causes = {index: WRAPAROUND_ERROR for index, frame in enumerate(frames) if has_wraparound(frame)}
    if causes or len(frames) < 3:
        return causes
    indices = np.random.default_rng(0).permutation(len(frames))[:MAX_REFERENCE_FRAMES]
    stride = 1 + frames[0].size // MAX_REFERENCE_PIXELS
    sample = np.array([frames[index].ravel()[::stride] for index in indices], float)
    sample = np.nan_to_num(sample, posinf=0, neginf=0)
    reference = np.quantile(sample, 0.8, axis=0)
    level = float(np.quantile(reference, 0.05))
    deviations = np.abs(sample - reference)[sample != 0]
    if deviations.size:
        noise = 1.4826 * float(np.median(deviations))
    else:
        noise = 0.0
    is_zero_invalid = level > (2 * MIN_ZERO_SIGMAS * noise or 10)

    def find_missing_pixels(frame: Frame) -> Mask:
        return ~np.isfinite(frame) | ((frame == 0) & is_zero_invalid)

    permanent_mask = np.logical_and.reduce([find_missing_pixels(frames[index]) for index in indices])
    maxima = np.array([np.fmax.reduce(frame, axis=None) for frame in frames], float)
    plateau_areas = np.zeros(len(frames))
    for index, frame in enumerate(frames):
        plateau_areas[index] = _count_adjacent_pixels(frame == maxima[index])
        if _count_adjacent_pixels(find_missing_pixels(frame) & ~permanent_mask) >= MIN_DAMAGED_PIXELS:
            causes[index] = "missing data: a region is zero or NaN. Check the camera's data transfer."
    # Atoms that saturate their own peaks do so in most frames, and the noise of an empty frame has ties.
    heights = maxima - level
    is_saturated = (plateau_areas > 4 * np.quantile(plateau_areas, 0.75)) & (heights >= np.median(heights))
    is_saturated |= heights > 20 * max(np.quantile(heights, 0.25), noise or np.inf)
    is_saturated &= (plateau_areas >= MIN_DAMAGED_PIXELS) & (heights > 3 * noise + 2)
    for index in np.flatnonzero(is_saturated).tolist():
        causes[index] = f"a region that is saturated at {maxima[index]:g}. Check for stray light."
    return causes


def find_stuck_pixels(frames: Frame) -> Mask:
    """Return the pixels that have one value in all `frames`, where noise would have changed them."""
    stuck_mask = np.ones(frames.shape[1:], bool)
    for frame in frames[1:]:
        stuck_mask &= frame == frames[0]
    if stuck_mask.all() or not stuck_mask.any():
        return np.zeros_like(stuck_mask)
    # With sparse counts, or a background that is clipped at 0, pixels repeat by chance.
    sample = frames[:MAX_REFERENCE_FRAMES, ~stuck_mask]
    repeat_probability = float(np.quantile((sample[1:] == sample[:-1]).mean(axis=0), 0.75))
    return stuck_mask & (len(frames) >= 8 and repeat_probability < 0.4)


def _count_adjacent_pixels(mask: Mask) -> int:
    return int(max(np.count_nonzero(mask[:, 1:] & mask[:, :-1]), np.count_nonzero(mask[1:] & mask[:-1])))
