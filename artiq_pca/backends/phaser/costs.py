"""The time and the RTIO events that each call of the Phaser port takes."""

from artiq_pca.lab import Lab
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.rf.devices import Device

DAC_HZ = 1e9


def describe(lab: Lab) -> Device:
    """Return the `Device` for one AOD's card, as configured by [rf.phaser] of `lab`."""
    phaser = lab.rf.phaser
    axes = (lab.aod.rows, lab.aod.columns)
    # The DAC's mixer shifts each output to the centre of its band.
    mixer_step_hz = DAC_HZ / 2**32
    rows_hz, columns_hz = (
        mixer_step_hz * round(min(0.5e6 * (axis.band_min_mhz + axis.band_max_mhz), 300e6) / mixer_step_hz)
        for axis in axes
    )
    return Device(
        tones=(phaser.tones, phaser.tones),
        parts="1 baseband Phaser with the multi-tone DDS gateware, and ARTIQ 9",
        most_aods=MAX_AODS,
        hz_per_word=phaser.bandwidth_mhz * 1e6 / 2**32,
        offsets_hz=(rows_hz, columns_hz),
        reach_hz=0.4 * phaser.bandwidth_mhz * 1e6,
        full_scale=0x7FFF,
        write_ticks=2,
        tune_ticks=5,
        ramp_write_events=1,
        sweep_write_events=2 if any(axis.flattening for axis in axes) else 1,
        tune_events=2,
        phased_tune_events=5,
        word_events=1,
        step_events=1,
    )
