"""Read camera frames from files and directories into one stack, within the size limits.

Most formats do not record whether a stack is [frame, row, column] or [row, column, frame], so that is
inferred. The middle axis is spatial in both cases. Along a spatial axis, the flank of a spot rises or falls
over several pixels, so successive differences are positively correlated. Along the frame axis they cannot be,
for any sequence of images: an atom cannot appear, or vanish, twice in a row. Every product is taken between
adjacent lines of the middle axis, so that pixel noise averages to zero.

Spots too sharp or faint to show flanks are found from the mean profile along each end axis. It alternates
between spots and gaps along a spatial axis, and follows only the image sequence along the frame axis.
"""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from artiq_pca.array_types import Floats, Frame, Shape
from artiq_pca.errors import InputError
from artiq_pca.files import array_containers, image_formats
from artiq_pca.files.array_containers import (
    MIN_SIDE,
    ArrayCandidate,
    build_natural_sort_key,
    check_declared_size,
    mask_numbers,
    select_image_arrays,
)
from artiq_pca.limits import MAX_FRAME_SIDE, MAX_STACK_BYTES
from artiq_pca.wraparound import WRAPAROUND_ERROR, has_wraparound

FrameAxis = Literal["first", "last"]
FRAME_AXES: tuple[FrameAxis, ...] = get_args(FrameAxis)
MAX_STACK_COUNT = 4
MAX_SAMPLE_COUNT = 2**24
MIN_LINE_COUNT = 16
MIN_SQUARE_SIDE_PX = 64
# Longer lags detect wide, faint spots.
LAGS_PX = (1, 2, 4)
# In standard errors.
MIN_SIGNIFICANCE = 5.0
# The threshold if the last two axes have equal length, which is itself evidence.
MIN_SQUARE_SIGNIFICANCE = 2.0
# Evidence for one axis must exceed that for the other by this factor.
MIN_EVIDENCE_RATIO = 4.0
MIN_FLANK_TO_STEP_RATIO = 0.02
# The possible numbers of images per load.
SEQUENCE_LENGTHS = (2, 3, 4)
MIN_PROFILE_LENGTH = 4
# A shorter axis without a pattern may be a region that one spot fills.
MIN_FRAME_COUNT = 10
MIN_RESOLVED_CORRELATION = 0.2
MIN_PEAK_SKEWNESS = 0.4
# The variance of a spatial profile, over its squared mean.
MIN_CONTRAST = 0.05


class _Evidence(NamedTuple):
    """Statistics along one end axis, in counts squared. Each is 0 unless it is significantly positive."""

    # The covariance of successive differences, for each of `LAGS_PX`.
    flanks: list[float]
    # The mean squared difference, for each of `LAGS_PX`.
    steps: list[float]
    # How much larger that is at a lag of 2 than at a lag of 1.
    correlation: float
    # Whether every step differs alike, which repeated images of one load do not.
    is_uniform: bool


class _Pattern(NamedTuple):
    """The variance that spots add to a mean profile, and whether it exceeds the noise."""

    power: float
    is_significant: bool


def infer_axis_from_shape(shape: tuple[int, ...], frame_shape: Shape | None) -> FrameAxis | None:
    """Return the frame axis if the stack's `shape` and the known `frame_shape` determine it, or None."""
    first = shape[-2:] == frame_shape
    last = shape[:2] == frame_shape
    if len(shape) == 2 or first != last:
        if last and not first:
            return "last"
        return "first"
    if len(shape) == 3 and 1 in (shape[0], shape[-1]):
        if shape[-1] == 1:
            return "last"
        return "first"
    if len(shape) > 3 and min(shape[:2]) < MIN_SIDE <= min(shape[-2:]):  # [shot, image, row, column]
        return "first"
    return None


def infer_axis_from_pixels(stacks: Sequence[Frame]) -> FrameAxis | None:
    """Return the frame axis of `stacks`, which have one shape, or None if the data do not determine it."""
    stacks = stacks[:MAX_STACK_COUNT]
    first = _measure_evidence([np.moveaxis(stack, (-2, -1), (0, 1)) for stack in stacks])
    last = _measure_evidence([stack.swapaxes(0, 1) for stack in stacks])
    if _is_spatial(first, last):
        return "first"
    if _is_spatial(last, first):
        return "last"
    if axis := _find_axis_from_profiles(stacks):
        return axis
    # Background frames and very faint atoms show no flanks, but a square region whose columns are
    # correlated, while its frames are not, leaves no doubt.
    shape = stacks[0].shape
    is_square = shape[-1] == shape[-2] >= MIN_SQUARE_SIDE_PX and shape[0] != shape[1]
    if is_square and first.correlation and not any(last.flanks) and not last.correlation:
        return "first"
    return None


def move_frame_axis_first(stack: Frame, axis: FrameAxis) -> Frame:
    """Return `stack` as [frame, row, column]. Multiple frame axes are flattened, the innermost fastest."""
    if axis == "last" and stack.ndim > 2:
        stack = stack.T.swapaxes(-1, -2)
    return stack.reshape(-1, *stack.shape[-2:])


def _is_spatial(axis: _Evidence, other: _Evidence) -> bool:
    if other.is_uniform and other.correlation > MIN_EVIDENCE_RATIO * axis.correlation:
        return False
    # Drift and atom loss also give flanks, but tiny ones compared with the steps across a spot.
    for lag, flank, step, other_step in zip(LAGS_PX, axis.flanks, axis.steps, other.steps, strict=True):
        threshold = max(MIN_EVIDENCE_RATIO * max(other.flanks), MIN_FLANK_TO_STEP_RATIO * lag * other_step)
        if flank > threshold and (step or axis.correlation > 2 * flank):
            return True
    # Spots about one pixel wide have no flanks, but still correlate adjacent pixels.
    is_dominant = axis.correlation > max(MIN_EVIDENCE_RATIO * other.correlation, 0.1 * other.steps[0])
    is_steep = axis.steps[0] > other.steps[0] / 8 > 0
    return axis.is_uniform and is_dominant and is_steep and not any(other.flanks)


def _find_axis_from_profiles(stacks: Sequence[Frame]) -> FrameAxis | None:
    """Return the frame axis if only the other end axis has a fixed pattern of spots and gaps."""
    shape = stacks[0].shape
    if len(shape) != 3 or min(shape) < MIN_PROFILE_LENGTH:
        return None
    total = reduce(partial(np.add, dtype=np.float32), stacks)
    lines = _select_lines(total.swapaxes(0, 1), MAX_SAMPLE_COUNT)
    # Weighting the middle axis by its mean profile suppresses noise, and cancels each frame's offset.
    weights = lines.mean(axis=(1, 2), dtype=float)
    weights -= weights.mean()
    signals = np.einsum("i,ijk->jk", weights, lines)
    # Spots that span several pixels correlate adjacent lines, which random loading does not.
    is_correlated = weights[1:] @ weights[:-1] > MIN_RESOLVED_CORRELATION * (weights @ weights)
    has_narrow_peaks = np.mean(weights**3) > MIN_PEAK_SKEWNESS * weights.std() ** 3
    lag = int(is_correlated or not has_narrow_peaks)
    is_square = shape[1] == shape[2] != shape[0]
    min_significance = MIN_SQUARE_SIGNIFICANCE if is_square else MIN_SIGNIFICANCE
    first = _measure_pattern(signals, lag, min_significance)
    last = _measure_pattern(signals.T, lag, min_significance)
    if is_square:
        if last.is_significant and last.power > first.power:
            return "first"
        return None
    if shape[0] >= MIN_FRAME_COUNT and last.is_significant and last.power > MIN_EVIDENCE_RATIO * first.power:
        return "first"
    if shape[2] >= MIN_FRAME_COUNT and first.is_significant and first.power > MIN_EVIDENCE_RATIO * last.power:
        return "last"
    return None


def _measure_pattern(signals: Floats, lag: int, min_significance: float) -> _Pattern:
    """Return the autocovariance at `lag` of the mean over axis 1, less noise and any image sequence."""
    profile = signals.mean(axis=1)
    # Noise, and the loading of each site, differ between the lines that the profile averages.
    noise = signals - signals.mean(axis=0) - profile[:, None] + profile.mean()
    noise_variance = float((noise**2).mean()) / (signals.shape[1] - 1)
    residuals = min(_subtract_sequences(profile), key=np.var)
    power = float(np.mean(residuals[lag:] * residuals[: len(residuals) - lag]))
    if not lag:
        power -= noise_variance
    standard_error = noise_variance * np.sqrt((2 - lag) / len(profile))
    threshold = max(min_significance * standard_error, MIN_CONTRAST * profile.mean() ** 2)
    return _Pattern(max(power, 0.0), bool(power > threshold))


def _subtract_sequences(profile: Floats) -> Iterator[Floats]:
    """Yield `profile` minus its best fit by each repeating image sequence, and by one change of level."""
    indices = np.arange(len(profile))
    sums = np.cumsum(profile - profile.mean())[:-1]
    step_index = np.argmax(sums**2 / (indices[1:] * indices[:0:-1]))
    groupings = [indices % length for length in SEQUENCE_LENGTHS if 4 * length <= len(profile)]
    groupings.append((indices > step_index).astype(int))
    for groups in groupings:
        yield profile - (np.bincount(groups, profile) / np.bincount(groups))[groups]


def _measure_evidence(stacks: Sequence[Frame]) -> _Evidence:
    """Measure axis 1 of `stacks`, whose axis 0 is the adjacent, spatial one."""
    samples = np.concatenate([_select_lines(stack, MAX_SAMPLE_COUNT // len(stacks)) for stack in stacks], 2)
    flanks = []
    steps = []
    for lag in LAGS_PX:
        lines = _bin_lines(samples, lag)
        differences = lines[:, lag:] - lines[:, :-lag]
        products = differences[:-1, lag:] * differences[1:, :-lag]
        products += differences[1:, lag:] * differences[:-1, :-lag]
        is_long_enough = lag == 1 or samples.shape[1] >= 4 * lag
        flanks.append(_compute_significant_mean(products) / 2 if is_long_enough else 0.0)
        steps.append(_compute_significant_mean(differences[1:] * differences[:-1]))
    if len(samples) < 2 or samples.shape[1] < 8:
        return _Evidence(flanks, steps, 0.0, False)
    lines = _bin_lines(samples, 1)
    squares = []
    for lag in (1, 2):
        differences = lines[:, lag:] - lines[:, :-lag]
        squares.append(differences[1:] * differences[:-1])
    correlation = _compute_significant_mean(squares[1] - (squares[0][:, 1:] + squares[0][:, :-1]) / 2)
    # Repeated images of one load are correlated too, but differ only at every second, third or fourth step.
    profile = squares[0].mean(axis=(0, 2))
    phases = [profile[start::period].mean() for period in (2, 3, 4) for start in range(period)]
    return _Evidence(flanks, steps, correlation, bool(min(phases) > 0.2 * profile.mean()))


def _bin_lines(samples: Frame, bin_size: int) -> Frame:
    """Average `bin_size` lines at a time, and remove what all lines share, such as a frame's offset."""
    line_count = len(samples) // bin_size
    lines = samples[: line_count * bin_size].reshape(line_count, bin_size, *samples.shape[1:]).mean(axis=1)
    if line_count >= 8:
        # One mean for all lines would correlate the noise of adjacent ones.
        lines[0::2] -= lines[0::2].mean(axis=0)
        lines[1::2] -= lines[1::2].mean(axis=0)
    return lines


def _select_lines(stack: Frame, max_sample_count: int) -> Frame:
    """Return the lines around the one that varies most, as floats of shape [line, position, repetition]."""
    line_count = max(MIN_LINE_COUNT, max_sample_count // stack[0].size)
    if line_count < len(stack):
        centre = int(np.argmax([line.std(dtype=np.float32) for line in stack]))
        start = int(np.clip(centre - line_count // 2, 0, len(stack) - line_count))
        stack = stack[start : start + line_count]
    samples = np.nan_to_num(stack.astype(np.float32, order="C"), copy=False, posinf=0, neginf=0)
    return samples.reshape(*samples.shape[:2], -1)


def _compute_significant_mean(products: Frame) -> float:
    """Return the mean of `products` if it exceeds `MIN_SIGNIFICANCE` standard errors, or else 0."""
    if not products.size:
        return 0.0
    mean = float(products.mean(dtype=float))
    standard_error = float(products.std(dtype=float)) / np.sqrt(products.size)
    if mean > MIN_SIGNIFICANCE * standard_error:
        return mean
    return 0.0


# File discovery and loading.

FormatReader = Callable[[Path, ExitStack], list[ArrayCandidate]]
SIGNATURES: tuple[tuple[tuple[bytes, ...], FormatReader], ...] = (
    ((b"\x93NUMPY",), array_containers.list_npy_arrays),
    ((b"PK\x03\x04", b"PK\x05\x06"), array_containers.list_npz_arrays),
    ((b"\x89HDF", b"MATLAB 7.3"), array_containers.list_hdf5_arrays),
    ((b"MATLAB",), array_containers.list_matlab_arrays),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), image_formats.list_tiff_arrays),
    ((b"\x89PNG", b"BM", b"P5", b"P2\n", b"\xff\xd8\xff"), image_formats.list_bitmap_arrays),
    ((b"SIMPLE  =",), image_formats.list_fits_arrays),
    ((b"Andor Technology",), image_formats.list_sif_arrays),
)
# HDF5 may begin with a user block, and neither MATLAB 4 nor SPE has a signature.
READERS_BY_SUFFIX = {
    ".h5": array_containers.list_hdf5_arrays,
    ".hdf5": array_containers.list_hdf5_arrays,
    ".mat": array_containers.list_matlab_arrays,
    ".spe": image_formats.list_spe_arrays,
}
DIRECTORY_SUFFIXES = {
    *READERS_BY_SUFFIX,
    ".npy",
    ".npz",
    ".tif",
    ".tiff",
    ".png",
    ".bmp",
    ".pgm",
    ".jpg",
    ".jpeg",
}
DIRECTORY_SUFFIXES |= {".sif", ".fits", ".fit", ".fts", ".asc", ".txt", ".csv", ".dat"}


class _LoadedArray(NamedTuple):
    """An array with the axis order of its file."""

    pixels: Frame
    file: Path
    axes_known: bool
    linked_files: frozenset[Path]


def read_frames(
    paths: str | PathLike[str] | Iterable[str | PathLike[str]],
    dataset: str | None = None,
    *,
    frame_shape: Shape | None = None,
    frame_axis: FrameAxis | None = None,
    every: int = 1,
    start: int = 0,
) -> Frame:
    """Return the frames of the files and directories in `paths`, in order, as [frame, row, column].

    `dataset` names the array in a file that holds several, and may have wildcards. `frame_axis` says whether
    a stack's "first" or "last" axis indexes the frames. If None, it is inferred from `frame_shape` (rows and
    columns of pixels) if possible, and otherwise from the pixels. Of the concatenated frames, those with the
    zero-based indices `start`, `start + every`, ... are returned.
    """
    if frame_axis not in (None, *FRAME_AXES):
        raise InputError(f"The frame axis is {frame_axis!r}. Give 'first' or 'last'.")
    if every < 1 or start < 0:
        raise InputError(f"Cannot take every {every} frames from frame {start}. Give at least 1 and 0.")
    if isinstance(paths, str | PathLike):
        input_paths = [paths]
    else:
        input_paths = list(paths)
    files = [file for path in input_paths for file in _list_frame_files(Path(path))]
    if not files:
        raise InputError("No file of frames was given.")
    loaded: list[_LoadedArray] = []
    remaining_bytes = MAX_STACK_BYTES
    linked_files: set[Path] = set()
    for file in files:
        if file.resolve() in linked_files:
            continue
        arrays = _read_arrays(file, dataset, remaining_bytes)
        remaining_bytes -= sum(array.pixels.nbytes for array in arrays)
        if arrays[0].linked_files:  # this file's frames include those of other files
            linked_files |= arrays[0].linked_files
            loaded = [array for array in loaded if array.file.resolve() not in arrays[0].linked_files]
        loaded += arrays
    stacks = _convert_to_stacks(loaded, frame_shape, frame_axis)
    uneven = [(a, s) for a, s in zip(loaded, stacks[:-1], strict=False) if len(s) > 1 and len(s) % every]
    if uneven:
        raise InputError(
            f"{uneven[0][0].file} holds {len(uneven[0][1])} frames, which is no multiple of every={every}, "
            "so the sequence of images in the next file is unknown. Leave that file out or give it last, or "
            "join the files if they are one acquisition."
        )
    frames = stacks[0] if len(stacks) == 1 else np.concatenate(stacks)
    if start >= len(frames):
        raise InputError(f"Cannot start at frame {start}: there are {len(frames)}, counted from 0.")
    return np.ascontiguousarray(frames[start::every], frames.dtype.newbyteorder("="))


def _convert_to_stacks(
    loaded: list[_LoadedArray], frame_shape: Shape | None, axis: FrameAxis | None
) -> list[Frame]:
    """Return each array as [frame, row, column]. Arrays of equal shape and suffix share one inference."""
    inferred_axes: dict[tuple[tuple[int, ...], str], FrameAxis] = {}
    stacks: list[Frame] = []
    for array in loaded:
        group_key = array.pixels.shape, array.file.suffix
        known_axis = (
            "first" if array.axes_known else axis or infer_axis_from_shape(array.pixels.shape, frame_shape)
        )
        if known_axis is None and group_key not in inferred_axes:
            inferred_axes[group_key] = _infer_frame_axis(
                [a for a in loaded if (a.pixels.shape, a.file.suffix) == group_key], frame_shape
            )
        stacks.append(move_frame_axis_first(array.pixels, known_axis or inferred_axes[group_key]))
        size, first_size = ("{}x{}".format(*stack.shape[1:]) for stack in (stacks[-1], stacks[0]))
        if max(stacks[-1].shape[1:]) > MAX_FRAME_SIDE:
            raise InputError(
                f"{array.file} has frames of {size} pixels, past the limit of {MAX_FRAME_SIDE} a side. "
                "Check that it is a picture."
            )
        if size != first_size:
            raise InputError(
                f"{array.file} has frames of {size} pixels, but {loaded[0].file} has {first_size}. "
                "Give frames of one camera region."
            )
    return stacks


def _infer_frame_axis(arrays: list[_LoadedArray], frame_shape: Shape | None) -> FrameAxis:
    first = arrays[0]
    axis = infer_axis_from_pixels([array.pixels for array in arrays])
    if axis is None and frame_shape not in (None, first.pixels.shape[:2]):
        raise InputError(
            f"{first.file} has the wrong shape, {first.pixels.shape}, for frames of {frame_shape} pixels. "
            "Give frames of the calibrated camera region."
        )
    if axis is None and has_wraparound(move_frame_axis_first(first.pixels, "first")[0]):
        raise InputError(f"{first.file} has {WRAPAROUND_ERROR}")
    if axis is None:
        raise InputError(
            f"The pixels of {first.file} ({'x'.join(map(str, first.pixels.shape))}) do not show which axis "
            "counts the frames. No atoms can be seen, or too few to tell. Give --frame-axis first for "
            "[frame, row, column], or --frame-axis last for [row, column, frame]."
        )
    return axis


def _list_frame_files(path: Path) -> list[Path]:
    if not path.exists():  # Windows leaves wildcards to the program
        if matches := sorted(glob.glob(str(path)), key=build_natural_sort_key):
            return [
                file for match in matches if Path(match).exists() for file in _list_frame_files(Path(match))
            ]
        raise InputError(f"Cannot read {path}: there is no such file or folder. Check the name.")
    if not path.is_dir():
        return [path]
    files_by_pattern: dict[str, list[Path]] = {}
    for file in sorted(path.iterdir(), key=lambda file: build_natural_sort_key(file.name)):
        if file.suffix.lower() in DIRECTORY_SUFFIXES and not file.name.startswith(".") and file.is_file():
            files_by_pattern.setdefault(mask_numbers(file.stem.lower()) + file.suffix.lower(), []).append(
                file
            )
    # Notes and a single background image are often stored beside the numbered frames.
    series = {name: files for name, files in files_by_pattern.items() if len(files) > 1} or files_by_pattern
    series = {name: files for name, files in series.items() if not name.endswith((".txt", ".csv"))} or series
    # Some programs number every file of a series but the first: run.tif, run_2.tif, run_3.tif.
    for name in list(series):
        stem, suffix = os.path.splitext(name)
        unnumbered_name = re.sub(r"[ _(-]*x?\*\)?$", "", stem) + suffix
        if unnumbered_name in files_by_pattern:
            series[unnumbered_name] = files_by_pattern[unnumbered_name]
    if len(series) != 1:
        if series:
            contents = f"several series of files: {', '.join(list(series)[:10])}"
        else:
            contents = "no frames"
        raise InputError(f"The folder {path} holds {contents}. Name the files, with a wildcard if you like.")
    return next(iter(series.values()))


def _read_arrays(path: Path, dataset: str | None, remaining_bytes: int) -> list[_LoadedArray]:
    try:
        with path.open("rb") as file:
            magic = file.read(16)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if not magic:
        raise InputError(f"{path} is empty. Save the frames again.")
    matching_readers = (reader for signatures, reader in SIGNATURES if magic.startswith(signatures))
    reader = next(
        matching_readers, READERS_BY_SUFFIX.get(path.suffix.lower(), image_formats.list_text_arrays)
    )
    try:
        with ExitStack() as exit_stack:
            candidates = select_image_arrays(reader(path, exit_stack), dataset, path)
            _check_size(candidates, path, remaining_bytes)
            return [_load_array(candidate, path) for candidate in candidates]
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"{path} is damaged, too large or of a kind that cannot be read ({type(error).__name__}: "
            f"{error}). Save it again, such as with numpy.save."
        ) from error


def _check_size(candidates: list[ArrayCandidate], path: Path, remaining_bytes: int) -> None:
    check_declared_size(
        sum(candidate.size_bytes for candidate in candidates),
        str(candidates[0]).strip(),
        path,
        remaining_bytes,
    )
    for candidate in candidates:
        if min(max(candidate.shape[-2:]), max(candidate.shape[:2])) > MAX_FRAME_SIDE:
            raise InputError(
                f"{path} holds {str(candidate).strip()}, past the limit of {MAX_FRAME_SIDE} pixels a side. "
                "Check that it is a picture."
            )


def _load_array(candidate: ArrayCandidate, path: Path) -> _LoadedArray:
    pixels = candidate.load()
    if pixels.dtype.kind not in "buif":
        raise InputError(f"{path} holds values of type {pixels.dtype}, not real numbers.")
    if pixels.ndim > 3:  # an axis of length 1 may represent a single colour channel or run
        if pixels.shape[-1] == 1:
            pixels = pixels[..., 0]
        if pixels.ndim > 3 and len(pixels) == 1:
            pixels = pixels[0]
    return _LoadedArray(pixels, path, candidate.axes_known, candidate.linked_files)
