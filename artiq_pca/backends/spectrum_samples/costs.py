"""Cost model of a card that plays samples, which is limited only by its memory and sample rate."""

from artiq_pca.backends.spectrum.costs import get_max_unsynchronised_s
from artiq_pca.backends.spectrum_samples.settings import HOLD_SEGMENTS, SEGMENTS
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.rf.devices import RAMP_SLOPES, Device

MAX_TONES = 512
# A tone at f has an image at the sample rate minus f, which a filter must be able to reject.
MAX_FREQUENCY_FRACTION = 0.45
CARDS = {2: "1 Spectrum M4i.66xx AWG with two outputs", 4: "2 of the four outputs of a Spectrum M4i.6622 AWG"}


def get_sample_rate_hz(lab: Lab) -> float:
    """Return the sample rate of the cards of `lab`. Raises `Unplayable` if its clock settings are invalid."""
    lab.rf.spectrum.check_reference_clock()
    return 1e6 * lab.rf.spectrum_samples.get_sample_rate_mhz(lab.rf.spectrum.reference_clock_mhz)


def describe(lab: Lab) -> Device:
    """Return the `Device` for one AOD's two outputs, from [rf.spectrum] and [rf.spectrum_samples]."""
    settings = lab.rf.spectrum_samples
    sample_rate_hz = get_sample_rate_hz(lab)
    if lab.rf.spectrum.cards != 1:
        raise Unplayable(
            f"rf.spectrum.cards = {lab.rf.spectrum.cards}, but the spectrum-samples back end plays both axes "
            "on one card, which has all the tones they need. Set it to 1."
        )
    for name, axis in zip(AXIS_NAMES, (lab.aod.rows, lab.aod.columns), strict=True):
        if (min_rate_mhz := axis.band_max_mhz / MAX_FREQUENCY_FRACTION) > sample_rate_hz / 1e6:
            raise Unplayable(
                f"{lab.aod.table_name}.{name}.band_max_mhz = {axis.band_max_mhz:g} needs {min_rate_mhz:.1f} "
                "million samples a second, but rf.spectrum_samples.sample_rate_mhz is "
                f"{sample_rate_hz / 1e6:g}. Raise it."
            )
    return Device(
        tones=(MAX_TONES, MAX_TONES),
        parts=f"{CARDS[settings.outputs]}, and a low-pass filter for each",
        longest_s=(SEGMENTS - HOLD_SEGMENTS - 1) * settings.max_segment_samples / sample_rate_hz,
        max_unsynchronised_s=get_max_unsynchronised_s(lab, 2 * lab.aod_number // settings.outputs),
        slopes=RAMP_SLOPES,
        # One tick between steps gives each a distinct time, at which the RF limit validator checks it.
        commit_ticks=1,
        tune_ticks=1,
        stays_lit=True,
        strobes=True,
        most_aods=MAX_AODS,
    )
