"""The shared flags for reading frame files."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from artiq_pca.array_types import Frame, Shape
from artiq_pca.cli.common import create_integer_parser
from artiq_pca.files.frames import FRAME_AXES, read_frames

FRAMES_HELP = ".npy, .npz, TIFF, PNG, FITS, HDF5, MATLAB, .sif, .spe or Andor ASCII files, or folders of them"
# The probability that a stack of random loads is misidentified as a periodic sequence.
FALSE_ALARM_RATE = 1e-4
MAX_SEQUENCE_LENGTH = 8


def add_frame_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the positional FRAMES, as `args.frames`, and the flags of `add_frame_options`."""
    parser.add_argument("frames", nargs="+", type=Path, metavar="FRAMES", help=FRAMES_HELP)
    add_frame_options(parser)


def add_frame_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that select which frames of the files to read."""
    group = parser.add_argument_group("reading the frames")
    group.add_argument("--dataset", metavar="NAME", help="the array to read, where a file holds several")
    group.add_argument(
        "--frame-axis",
        choices=FRAME_AXES,
        help="the axis of a stack that counts the frames (default: told from the pixels)",
    )
    group.add_argument(
        "--every", type=create_integer_parser(1), default=1, metavar="N", help="take every N-th frame"
    )
    group.add_argument(
        "--start",
        type=create_integer_parser(0),
        default=0,
        metavar="K",
        help="begin at frame K, counted from 0",
    )


def read_argument_frames(
    paths: Iterable[Path], args: argparse.Namespace, frame_shape: Shape | None = None
) -> Frame:
    """Read `paths` into [frame, row, column], as `args` specifies. `frame_shape` is in pixels, if known."""
    return read_frames(
        paths,
        args.dataset,
        frame_shape=frame_shape,
        frame_axis=args.frame_axis,
        every=args.every,
        start=args.start,
    )


def describe_frame_sequence(atoms: ArrayLike, args: argparse.Namespace) -> str:
    """Return a note with the flags that select the loading images if the frames form a periodic sequence.

    `atoms` is the atom count of each frame from `read_argument_frames`. Returns "" if there is no
    periodicity.
    """
    from scipy.special import fdtrc

    counts = np.asarray(atoms, float)
    for period in range(2, min(MAX_SEQUENCE_LENGTH, len(counts) // 3) + 1):
        phases = np.arange(len(counts)) % period
        means = np.bincount(phases, counts) / np.bincount(phases)
        degrees_of_freedom = period - 1, len(counts) - period
        f_statistic = (
            means[phases].var()
            / degrees_of_freedom[0]
            / ((counts - means[phases]).var() / degrees_of_freedom[1] + 0.01)
        )
        # Loading itself may vary periodically, but not by this much.
        if means.min() < means.max() / 3 and fdtrc(*degrees_of_freedom, f_statistic) < FALSE_ALARM_RATE:
            break
    else:
        return ""
    load_phase = int(np.argmax(means > 0.7 * means.max()))
    return (
        f"The frames seem to be of {period} kinds in turn, with {', '.join(f'{n:.1f}' for n in means)} atoms "
        f"on average, and all were used. To take only the loading images, give --every "
        f"{period * args.every} --start {args.start + load_phase * args.every}."
    )
