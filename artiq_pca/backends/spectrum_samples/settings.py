"""The table [rf.spectrum_samples]."""

import math
from typing import Literal, Self

from pydantic import model_validator

from artiq_pca.errors import Unplayable
from artiq_pca.lab.section import Section, setting

# The card's memory is divided into this many segments, of at most this many samples of all outputs together.
SEGMENTS = 1024
SEGMENT_WORDS = 2**21
# With two or four outputs, a segment has at least this many samples per output, in multiples of SEGMENT_STEP.
MIN_SEGMENT_SAMPLES = 192
SEGMENT_STEP = 32
# Two segments alternately hold the tones that stay active between rounds.
HOLD_SEGMENTS = 2
CLOCK_GAPS_MHZ = ((750, 757), (1125, 1145))
DEFAULT_SAMPLE_RATE_MHZ = 312.5
MAX_SAMPLE_RATE_MHZ = 1250


class Settings(Section):
    """For backend = "spectrum-samples". It also uses [rf.spectrum], except its tones and commands."""

    sample_rate_mhz: float | None = setting(
        None,
        "Million samples a second on each output, a multiple of rf.spectrum.reference_clock_mhz. A round's "
        "delay grows with it. Unset: 312.5, or with a reference clock the next multiple of that.",
        example=500.0,
        ge=50,
        le=MAX_SAMPLE_RATE_MHZ,
    )
    outputs: Literal[2, 4] = setting(2, "Outputs on each card: 2 for one AOD, or 4 for two (an M4i.6622).")
    threads: int | None = setting(
        None,
        "The controller's threads for computing samples. Unset: one for each CPU.",
        example=4,
        ge=1,
        le=64,
    )
    hold_samples: int = setting(
        2**18,
        "The most samples in the loop that holds a chain lit. A round may start as much late, and a held "
        "tone is off by up to the sample rate over this.",
        ge=MIN_SEGMENT_SAMPLES,
        le=SEGMENT_WORDS // 2,
        multiple_of=SEGMENT_STEP,
    )

    def get_sample_rate_mhz(self, reference_clock_mhz: float | None) -> float:
        """Return the rate at which the card runs with this reference clock, or with its own oscillator.

        Raises `Unplayable` if the card cannot derive that rate from the reference.
        """
        rate_mhz = self.sample_rate_mhz or DEFAULT_SAMPLE_RATE_MHZ
        if reference_clock_mhz is None:
            return rate_mhz
        ratio = round(rate_mhz / reference_clock_mhz, 9)
        multiple_mhz = round(math.ceil(ratio) * reference_clock_mhz, 6)
        if self.sample_rate_mhz is not None and not ratio.is_integer():
            raise Unplayable(
                f"rf.spectrum_samples.sample_rate_mhz = {rate_mhz:.10g} is not a multiple of "
                f"rf.spectrum.reference_clock_mhz = {reference_clock_mhz:.10g}. Set it to a multiple, or "
                "remove the key to have one selected."
            )
        if any(low <= multiple_mhz <= high for low, high in CLOCK_GAPS_MHZ):
            raise Unplayable(
                f"rf.spectrum.reference_clock_mhz = {reference_clock_mhz:.10g} gives a sample rate in a gap "
                "of the card's clock. Connect another reference."
            )
        return multiple_mhz

    @property
    def max_segment_samples(self) -> int:
        """The maximum number of samples per output in one segment."""
        return SEGMENT_WORDS // self.outputs

    @model_validator(mode="after")
    def _validate_card_limits(self) -> Self:
        for low, high in CLOCK_GAPS_MHZ:
            if self.sample_rate_mhz is not None and low <= self.sample_rate_mhz <= high:
                raise ValueError(
                    f"sample_rate_mhz = {self.sample_rate_mhz:g} is in a gap of the card's clock, from {low} "
                    f"to {high}. Choose a rate outside it."
                )
        if self.hold_samples > self.max_segment_samples:
            raise ValueError(
                f"hold_samples = {self.hold_samples} is more than the {self.max_segment_samples} that a "
                f"segment holds with {self.outputs} outputs. Lower it."
            )
        return self
