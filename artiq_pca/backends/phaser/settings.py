"""The table [rf.phaser]."""

from typing import Literal, Self

from pydantic import model_validator

from artiq_pca.lab.section import Section, setting

CARD_NAME_PREFIX = "phaser_drtio_mtdds"  # artiq_ddb_template appends the card index


class Settings(Section):
    """A baseband Phaser with the multi-tone DDS gateware (ARTIQ 9): one output for each axis."""

    row_channel: str = setting("phaser_drtio_mtdds0_channel0", "The output that feeds the row axis.")
    column_channel: str = setting("phaser_drtio_mtdds0_channel1", "The output that feeds the column axis.")
    more_channels: tuple[tuple[str, str], ...] = setting(
        (),
        "With several AODs: the row output and the column output of each further one. Unset: channels 0 "
        "and 1 of phaser_drtio_mtdds1, phaser_drtio_mtdds2 and phaser_drtio_mtdds3.",
        example=[["phaser_drtio_mtdds1_channel0", "phaser_drtio_mtdds1_channel1"]],
    )
    tones: int = setting(
        26, "The gateware's tones for each output; checked against device_db.py.", ge=1, le=512
    )
    bandwidth_mhz: Literal[250, 500] = setting(250, "The gateware's DDS bandwidth; checked likewise.")
    attenuation_db: float = setting(10.0, "Each output's attenuator.", ge=0, le=31.5)

    def get_channels(self, aod: int) -> tuple[str, str]:
        """Return the row output and the column output of the AOD at index `aod`."""
        configured = ((self.row_channel, self.column_channel), *self.more_channels)
        if aod < len(configured):
            return configured[aod]
        return (f"{CARD_NAME_PREFIX}{aod}_channel0", f"{CARD_NAME_PREFIX}{aod}_channel1")

    @model_validator(mode="after")
    def _validate_distinct_channels(self) -> Self:
        for rows, columns in map(self.get_channels, range(1 + len(self.more_channels))):
            if rows == columns:
                raise ValueError(f"both axes are on {rows!r}. Give each its own output.")
        return self
