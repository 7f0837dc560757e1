"""The steps that an alignment executes. A script yields steps, and is sent the frame of each."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from artiq_pca.array_types import Frame
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.program import Program

# Static tones are on for this long before an imaging sequence, and again after it.
GUARD_S = 1e-3
MAX_CONSECUTIVE_BAD_FRAMES = 10


class AlignmentFailed(InputError):
    """The alignment cannot succeed on this apparatus. The message gives the cause."""


@dataclass(frozen=True)
class ImageStep:
    """Acquire an image with the tones off, after a new load if `load` is set."""

    load: bool = False


@dataclass(frozen=True)
class MoveStep:
    """Play `program` on the atoms of the last image, and acquire another image."""

    program: Program


@dataclass(frozen=True)
class TweezerImageStep:
    """Acquire an image with static tones on the rows and columns `sites`, which may be fractional.

    A script must yield an `ImageStep` before the first of these.
    """

    compiler: Compiler
    sites: tuple[Sequence[float], Sequence[float]]

    def build_program(self, image_s: float) -> Program:
        """Build a program that spans an imaging sequence of `image_s` starting at `GUARD_S`, and ends off."""
        geometry = self.compiler.lab.geometry
        ys_um, xs_um = (
            geometry.to_um(axis, np.array(sites)).tolist() for axis, sites in enumerate(self.sites)
        )
        return self.compiler.compile_static_tones((ys_um, xs_um), image_s + 2 * GUARD_S)


Result = TypeVar("Result")
AlignmentStep = ImageStep | MoveStep | TweezerImageStep
# For an invalid frame, a script is sent the error message. With two species, it is sent a stack of two.
Script = Generator[AlignmentStep, Frame | str, Result]


class StepExecutor(Protocol):
    """An apparatus, real or virtual, on which scripts run."""

    def run(self, lab: Lab, script: Script[Result]) -> Result:
        """Execute `script` with a player for `lab`. The tones are off afterwards, even on error."""


def create_bad_frames_error(last_error: str) -> AlignmentFailed:
    """Create the error for repeated invalid frames. `last_error` is the last frame's error message."""
    return AlignmentFailed(
        f"{MAX_CONSECUTIVE_BAD_FRAMES} tries in a row gave a bad frame. The last: {last_error}"
    )
