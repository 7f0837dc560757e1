"""Statistics of a stack of frames, without its outlier frames and pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from artiq_pca.array_types import Floats, Frame, Ints, Mask, Shape
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.damaged_frames import find_damaged_frames, find_stuck_pixels
from artiq_pca.imaging.calibration.record import format_size
from artiq_pca.limits import MAX_FRAME_SIDE

MIN_FRAMES = 6
MAX_OUTLIER_FRACTION = 0.05
BLOCKS_PER_SIDE = 6
SAMPLED_SIDE = 96


def find_outlier_frames(frames: Frame, frame_indices: Ints) -> Mask:
    """Return a mask over `frame_indices` of the frames whose background or noise is far from the median.

    If more than a few frames deviate, they are assumed to be part of the lab's sequence and are not outliers.
    """
    is_outlier = np.zeros(len(frame_indices), bool)
    blocks = np.minimum(BLOCKS_PER_SIDE, np.array(frames.shape[1:]) // 6)
    if len(frame_indices) < MIN_FRAMES or not blocks.all():
        return is_outlier
    sides = np.minimum(frames.shape[1:], SAMPLED_SIDE) // blocks
    rows, columns = (
        np.linspace(0, side - 1, count).round().astype(int)
        for side, count in zip(frames.shape[1:], blocks * sides, strict=True)
    )
    sample = np.nan_to_num(
        frames[np.ix_(frame_indices, rows, columns)].astype(np.float32), posinf=0, neginf=0
    )
    sample = sample.reshape(-1, blocks[0], sides[0], blocks[1], sides[1]).swapaxes(2, 3)
    sample = np.sort(sample.reshape(len(frame_indices), blocks.prod(), -1), axis=2)
    # Atoms affect the brighter pixels of a block. Its darker half measures the background and the noise.
    dark = sample[:, :, : sample.shape[2] // 2]
    levels = dark.mean(axis=2)
    noise = np.median(dark.std(axis=2), axis=1)
    levels -= np.median(levels, axis=0)
    offsets = np.median(levels, axis=1)
    # A change well below both the noise and an atom's peak is negligible.
    tolerance = max(float(np.median(noise)), 0.03 * float(np.median(np.ptp(sample, axis=2), axis=0).max()))
    max_outlier_count = max(1, int(MAX_OUTLIER_FRACTION * len(frame_indices)))
    unevenness = np.quantile(np.abs(levels - offsets[:, None]), 0.9, axis=1)
    for measure in (np.abs(offsets), unevenness, noise):
        is_outlier |= measure > 3 * np.sort(measure)[-max_outlier_count - 1] + tolerance
    return is_outlier


# Sites and the PSF are found in at most this many pixels of frames; thresholds use every frame.
SAMPLE_PIXELS = 40_000_000
MIN_SAMPLE_FRAMES = 24
CHUNK_PIXELS = 2_000_000


@dataclass(frozen=True, eq=False)
class FrameStack:
    """The usable frames [frame, row, column], and each pixel's statistics in counts."""

    frames: Frame
    # Some or all of the frames, minus `mean` and each frame's offset, with cosmic rays clipped.
    changes: NDArray[np.float32]
    mean: Floats
    variance: Floats
    # Pixels that are NaN or infinite in some frame.
    invalid: Mask
    hot: Mask
    # Pixels that have one value in every frame, although the camera has noise.
    stuck: Mask
    # Each of `frames` as an index into the input.
    frame_indices: Ints
    notes: tuple[str, ...]

    @property
    def shape(self) -> Shape:
        """A frame's size in pixels, as (rows, columns)."""
        return self.frames.shape[1], self.frames.shape[2]

    def estimate_photon_gain(self) -> float:
        """Estimate the counts per photon, from the skew of the low-variance pixels."""
        nearby = ndimage.uniform_filter(self.variance, 7)
        low_variance = np.flatnonzero((nearby <= np.median(nearby)) & ~self.hot)
        values = self.changes.reshape(len(self.changes), -1)[
            :200, low_variance[:: 1 + len(low_variance) // 4096]
        ].astype(float)
        power = float((values**2).sum())
        if power:
            return max(float((values**3).sum()) / power, 0.0)
        return 0.0


def iter_chunks(count: int, size_each: int) -> Iterator[slice]:
    """Yield slices over `count` items of `size_each` pixels, limiting the size of temporary arrays."""
    step = max(1, CHUNK_PIXELS // max(size_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def compute_robust_std(values: Floats) -> float:
    """Estimate the standard deviation of `values` from their median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def prepare_stack(input_frames: ArrayLike, rejected: Mapping[int, str] | None = None) -> FrameStack:
    """Compute the statistics of one frame or a stack. Damaged and outlier frames are dropped, with a note.

    `rejected` maps the indices of further frames to drop to their errors. Raises `InputError` if more than
    half of the frames are damaged.
    """
    frames, frame_indices, notes = _select_frames(np.asarray(input_frames), rejected or {})
    sample_count = max(MIN_SAMPLE_FRAMES, SAMPLE_PIXELS // frames[0].size)
    # A random choice, because a stride could pick only the images taken after rearrangement.
    sample_indices = np.sort(np.random.default_rng(0).permutation(len(frames))[:sample_count])
    changes = frames[sample_indices].astype(np.float32, copy=False)
    invalid = np.zeros(frames.shape[1:], bool)
    if frames.dtype.kind == "f":
        for frame in frames:
            invalid |= ~np.isfinite(frame)
    if invalid.mean() > 0.2:
        raise InputError(f"{invalid.mean():.0%} of the pixels are NaN or infinite in some frame. Check them.")
    if invalid.any():
        nearest = ndimage.distance_transform_edt(invalid, return_distances=False, return_indices=True)
        changes[:, invalid] = changes[:, nearest[0][invalid], nearest[1][invalid]]
    mean = changes.mean(axis=0, dtype=np.float64)
    changes -= mean.astype(np.float32)
    if len(changes) > 1:
        _remove_offsets(changes)
    if len(changes) >= 8:
        mean += _clip_cosmic_rays(changes)
    variance = _compute_variance(changes)
    hot = _find_spikes(mean) | (_find_spikes(np.sqrt(variance)) if len(changes) >= 8 else False)
    return FrameStack(
        frames, changes, mean, variance, invalid, hot, find_stuck_pixels(frames), frame_indices, notes
    )


def _select_frames(frames: Frame, rejected: Mapping[int, str]) -> tuple[Frame, Ints, tuple[str, ...]]:
    if frames.dtype.kind not in "buif" or frames.ndim not in (2, 3) or not frames.size:
        raise InputError(
            f"Frames must be numbers, as [row, column] or [frame, row, column]; these are {frames.dtype} "
            f"of size {format_size(frames.shape) or 1}."
        )
    frames = frames.reshape(-1, *frames.shape[-2:])
    if max(frames.shape[1:]) > MAX_FRAME_SIDE:
        raise InputError(f"Frames of {format_size(frames.shape[1:])} are over the limit of {MAX_FRAME_SIDE}.")
    is_dropped = np.array([np.count_nonzero(np.isfinite(frame)) < 0.8 * frame.size for frame in frames])
    if is_dropped.all():
        raise InputError("The frames are mostly NaN or infinite. Check the camera and the file.")
    flat = np.array([frame.min() == frame.max() for frame in frames])
    if (flat | is_dropped).all():
        raise InputError("No atoms or spots can be seen: every frame is blank or saturated.")
    # A noiseless camera images an empty array as a flat frame at the background level.
    reference_frame = frames[np.argmin(flat | is_dropped)]
    is_dropped |= flat & (frames[:, 0, 0] != np.nanmin(reference_frame))
    if is_dropped.any():
        notes = [f"Left out {is_dropped.sum()} blank, saturated or NaN frames."]
    else:
        notes = []
    indices = np.flatnonzero(~is_dropped)
    causes = find_damaged_frames(frames[indices] if is_dropped.any() else frames)
    errors = {int(indices[index]): f"The frame has {cause}" for index, cause in causes.items()} | {**rejected}
    if errors:
        first_error = f"Frame {min(errors)} (counted from 0): {errors[min(errors)]}"
        if len(errors) > len(indices) / 2:
            raise InputError(f"{len(errors)} of {len(frames)} frames are invalid. {first_error}")
        notes.append(f"Left out {len(errors)} of {len(frames)} frames as invalid. {first_error}")
        is_dropped[list(errors)] = True
    if len(
        outlier_indices := np.flatnonzero(~is_dropped)[
            find_outlier_frames(frames, np.flatnonzero(~is_dropped))
        ]
    ):
        is_dropped[outlier_indices] = True
        notes.append(
            f"Left out frame {', '.join(map(str, outlier_indices[:12]))} (counted from 0), whose background "
            "or noise is unlike the others'. Stray light does that, and so does charge left on the sensor."
        )
    return frames[~is_dropped] if notes else frames, np.flatnonzero(~is_dropped), tuple(notes)


def _compute_variance(changes: NDArray[np.float32]) -> Floats:
    return np.einsum("fij,fij->ij", changes, changes).astype(np.float64) / max(len(changes) - 1, 1)


def _remove_offsets(changes: NDArray[np.float32]) -> None:
    """Subtract from each frame, in place, the mean change of the low-variance (atom-free) pixels."""
    flat = changes.reshape(len(changes), -1)
    probed = flat[:, np.random.default_rng(0).integers(flat.shape[1], size=8192)]
    variance = (probed - np.median(probed, axis=1, keepdims=True)).var(axis=0)
    low_variance = variance <= 2 * np.quantile(variance, 0.3)
    changes -= probed[:, low_variance].mean(axis=1)[:, None, None]


def _clip_cosmic_rays(changes: NDArray[np.float32]) -> Floats:
    """Clip values far above the neighbourhood's second highest, in place. Return the change of the mean."""
    highest, second = np.full((2, *changes.shape[1:]), -np.inf, np.float32)
    lowest = changes.min(axis=0)
    for frame in changes:
        np.maximum(second, np.minimum(highest, frame), out=second)
        np.maximum(highest, frame, out=highest)
    local_range = ndimage.maximum_filter(second - lowest, 3)
    is_hit = highest - lowest > 3 * np.maximum(local_range, np.quantile(local_range, 0.9))
    values = np.minimum(changes[:, is_hit], second[is_hit])
    shift = np.zeros(changes.shape[1:])
    shift[is_hit] = values.mean(axis=0)
    changes[:, is_hit] = values - values.mean(axis=0)
    return shift


def _find_spikes(image: Floats) -> Mask:
    """Return the mask of single or paired pixels far above their neighbours, without a PSF's shoulder."""
    steps = np.abs(np.diff(image.ravel()[:: 1 + image.size // 2**18]))
    if steps.size:
        noise = float(np.minimum(steps, np.quantile(steps, 0.8)).mean())
    else:
        noise = 0.0
    rows, columns = np.nonzero(image - ndimage.uniform_filter(image, 3) > 4 * noise)
    padded = np.pad(image, 1, mode="reflect")
    neighbourhood = np.array([padded[rows + r, columns + c] for r in range(3) for c in range(3)])
    edges = np.median(neighbourhood[1::2], axis=0)
    corners = np.median(neighbourhood[[0, 2, 6, 8]], axis=0)
    height = neighbourhood[4] - corners
    third = np.sort(neighbourhood, axis=0)[-3]
    spikes = np.zeros(image.shape, bool)
    spikes[rows, columns] = (
        (height > 6 * noise) & (edges - corners < 0.1 * height) & (third - corners < 0.2 * height)
    )
    return spikes
