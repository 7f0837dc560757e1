"""The spectral lines of an RF output, from a back end that computes its own samples."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.backend_registry import find_backend
from artiq_pca.lab import Lab
from artiq_pca.rf.devices import describe_device
from artiq_pca.rf.program import END, Program, encode_wait


class SpectralLines(NamedTuple):
    """One output from `start_us` to `end_us`: the level at each frequency, in dB from one full-scale tone."""

    frequencies_hz: Floats
    levels_db: Floats
    start_us: float
    end_us: float


def compute_spectral_lines(
    lab: Lab, program: Program, start_us: float, end_us: float
) -> list[SpectralLines | None]:
    """Return the lines of each AOD's row and column output, in a steady interval of the time range.

    An output with no steady interval has None. The list is empty if the back end has no module ``preview``.
    """
    if (preview := find_backend(lab.rf.backend).import_submodule("preview", optional=True)) is None:
        return []
    spectra = []
    for aod, part in zip(lab.setup.aods, program.aods, strict=True):
        aod_lab = aod.lab
        # A chain's tones are steady only after its Program, while they stay active.
        if program.rest:
            ticks = math.ceil(1e3 * (end_us - part.played_us) / describe_device(aod_lab).tick_ns)
        else:
            ticks = 0
        words = np.array([*part.words[:-1], *encode_wait(ticks), END], np.int32)
        spectra += preview.lines(aod_lab, replace(part, words=words), start_us, end_us)
    return spectra
