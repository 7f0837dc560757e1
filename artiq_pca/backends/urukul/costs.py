"""The time and the RTIO events that each call of the Urukul port takes."""

from artiq_pca.backends.urukul.settings import CHANNELS_PER_CARD
from artiq_pca.lab import Lab
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.rf.devices import Device


def describe(lab: Lab) -> Device:
    """Return the `Device` for the cards that [rf.urukul] assigns to the single AOD of `lab`."""
    urukul = lab.rf.urukul
    rows, columns = map(len, urukul.get_cards(lab.aod_number))
    # Ticks for a 32-bit and a 64-bit register, a CPLD pin, and IO_UPDATE.
    register_ticks = 88
    wide_register_ticks = 156
    pin_ticks = 112
    pulse_ticks = 2
    # The ticks and events of a profile write, and the events to select its chip.
    if urukul.split_writes:
        write_ticks = 154
        write_events = 3
        select_events = 1
    else:
        write_ticks = wide_register_ticks
        write_events = 6
        select_events = 0
    return Device(
        tones=(CHANNELS_PER_CARD * rows, CHANNELS_PER_CARD * columns),
        parts=f"{rows} + {columns} Urukul AD9910 cards, and a power combiner for each axis",
        most_aods=MAX_AODS,
        hz_per_word=urukul.sysclk_mhz * 1e6 / 2**32,
        reach_hz=0.4 * urukul.sysclk_mhz * 1e6,
        full_scale=0x3FFF,
        shares_dac=False,
        restores_phases=urukul.restore_phases,
        latches=True,
        tones_per_card=CHANNELS_PER_CARD,
        write_ticks=write_ticks,
        commit_ticks=pulse_ticks * (rows + columns),
        tune_ticks=2 * register_ticks + write_ticks + pulse_ticks,
        tune_delay_ticks=register_ticks + write_ticks,
        glide_ticks=2 * (pin_ticks + wide_register_ticks + register_ticks + pulse_ticks),
        glide_delay_ticks=2 * (pin_ticks + wide_register_ticks + register_ticks) + pulse_ticks,
        ramp_write_events=write_events,
        sweep_write_events=write_events,
        select_events=select_events,
        card_events=2,
        tune_events=2 + select_events + write_events,
        phased_tune_events=10 + select_events + write_events,
        word_events=1,
        glide_events=36 + select_events + write_events if urukul.ramp_generator else 0,
    )
