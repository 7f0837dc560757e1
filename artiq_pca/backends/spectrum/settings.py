"""The table [rf.spectrum]."""

from typing import Self

from pydantic import model_validator

from artiq_pca.errors import Unplayable
from artiq_pca.lab.section import Section, setting

MAX_CORES = 64
MIN_REFERENCE_CLOCK_MHZ = 10


class Settings(Section):
    """For backend = "spectrum". The controller reads this table and [aod] from its own --config."""

    device: str = setting("pca_spectrum", "The controller's name in device_db.py.")
    trigger_ttl: str = setting(
        "pca_spectrum_trigger", "The TTL wired to each card's Trg0. It stays high while a program plays."
    )
    cards: int = setting(
        1,
        "Cards for each AOD. 1: the axis with more tones on Ch0, the other on Ch1. 2: Ch0 of each.",
        ge=1,
        le=2,
    )
    row_tones: int = setting(
        16,
        "DDS cores for the rows. One 23-core card has 16 + 5 or 20 + 1, and one 50-core card 47 + 1.",
        ge=1,
        le=MAX_CORES,
    )
    column_tones: int = setting(5, "DDS cores for the columns.", ge=1, le=MAX_CORES)
    full_scale_mv: int = setting(
        480,
        "The peak voltage into 50 ohms at an amplitude of 1. A high-bandwidth card allows at most 480, "
        "another 663x 2000, and a 662x or 96xx 2500.",
        ge=80,
        le=2500,
    )
    reference_clock_mhz: float | None = setting(
        None,
        "A reference on each card's Clk In, of 10 MHz or more. Unset: the card's own oscillator.",
        example=10.0,
        ge=1,
        le=1250,
    )
    queue_commands: int = setting(
        4096, "Commands that the card holds ahead of the DMA transfer.", ge=256, le=2**24
    )
    commands_per_us: float = setting(4.0, "Commands that the DMA transfer sustains.", ge=0.01, le=150)
    timeout_s: float = setting(5.0, "How long the controller may take to load a round.", ge=0.1, le=120)
    reconnect_s: float = setting(
        30.0, "How long a run waits for a lost controller to come back.", ge=0, le=3600
    )

    @property
    def tones(self) -> tuple[int, int]:
        """The DDS cores for the rows, and for the columns."""
        return self.row_tones, self.column_tones

    def get_outputs(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Return (card index, channel) for the rows and for the columns, among one AOD's cards."""
        if self.cards == 2:
            return (0, 0), (1, 0)
        if self.row_tones >= self.column_tones:
            return ((0, 0), (0, 1))
        return ((0, 1), (0, 0))

    def check_reference_clock(self) -> None:
        """Raise `Unplayable` if no card can lock to `reference_clock_mhz`.

        This is not a validator, so that the log of a simulated run with such a value can be read.
        """
        if self.reference_clock_mhz is not None and self.reference_clock_mhz < MIN_REFERENCE_CLOCK_MHZ:
            raise Unplayable(
                f"rf.spectrum.reference_clock_mhz = {self.reference_clock_mhz:g} is below the card's minimum "
                f"of {MIN_REFERENCE_CLOCK_MHZ} MHz. Connect a faster reference, or remove the key."
            )

    @model_validator(mode="after")
    def _validate_core_count(self) -> Self:
        if self.cards == 1 and sum(self.tones) > MAX_CORES:
            raise ValueError(
                f"{self.row_tones} + {self.column_tones} tones are more than the {MAX_CORES} cores that one "
                "card can address. Use cards = 2, or fewer tones."
            )
        return self
