"""The table [rf.urukul]."""

from typing import Self

from pydantic import model_validator

from artiq_pca.lab.section import Section, setting

CHANNELS_PER_CARD = 4
MAX_CARDS = 48


class Settings(Section):
    """Urukul AD9910 cards: one channel for each tone. Card NAME is the devices NAME_ch0 to NAME_ch3."""

    row_cards: tuple[str, ...] = setting(("urukul0", "urukul1"), "The cards that feed the row axis.")
    column_cards: tuple[str, ...] = setting(("urukul2", "urukul3"), "The cards that feed the column axis.")
    more_cards: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = setting(
        (),
        "With several AODs: the row cards and the column cards of each further one. Unset: as many as the "
        "first AOD has, numbered on from its count, such as urukul4 to urukul7.",
        example=[[["urukul4", "urukul5"], ["urukul6", "urukul7"]]],
    )
    # IO_UPDATE is high for 8 ns, as in ARTIQ's driver, and the chip samples it once in four clocks.
    sysclk_mhz: float = setting(1000.0, "The DDS clock; checked against device_db.py.", gt=500, le=1000)
    attenuation_db: float = setting(10.0, "Each channel's attenuator.", ge=0, le=31.5)
    split_writes: bool = setting(
        True, "5 events a step, tested on each chip at start-up. false: ARTIQ's own writes, 8 events a step."
    )
    restore_phases: bool = setting(
        True, "Give each comb its low-crest phases. This needs synchronised cards, and costs 8 events a tone."
    )
    ramp_generator: bool = setting(
        False, "EXPERIMENTAL: the chip makes linear one-tone sweeps. Needs ARTIQ 9 and CPLD proto_rev 9."
    )

    def get_cards(self, aod: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the row cards and the column cards of the AOD at index `aod`."""
        configured = ((self.row_cards, self.column_cards), *self.more_cards)
        if aod < len(configured):
            return configured[aod]
        row_card_count = len(self.row_cards)
        cards_per_aod = len(self.row_cards + self.column_cards)
        names = tuple(
            f"urukul{card_index}" for card_index in range(aod * cards_per_aod, (aod + 1) * cards_per_aod)
        )
        return names[:row_card_count], names[row_card_count:]

    @model_validator(mode="after")
    def _validate_distinct_cards(self) -> Self:
        card_names: tuple[str, ...] = ()
        for aod in range(1 + len(self.more_cards)):
            rows, columns = self.get_cards(aod)
            if not (rows and columns) or len(rows + columns) > MAX_CARDS:
                if aod:
                    keys = (f"more_cards, for AOD {aod + 1},", "then")
                else:
                    keys = ("row_cards", "column_cards")
                raise ValueError(
                    f"{keys[0]} has {len(rows)} names and {keys[1]} {len(columns)}. "
                    f"Give at least one each, and at most {MAX_CARDS} in all."
                )
            card_names += rows + columns
        for card in card_names:
            if card_names.count(card) > 1:
                raise ValueError(f"the card {card!r} is named twice. A card serves one axis.")
        return self
