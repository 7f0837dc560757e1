"""Cost model of the ideal source: more tones than any plan needs, and zero write time."""

from artiq_pca.lab import Lab
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.rf.devices import RAMP_SLOPES, Device


def describe(lab: Lab) -> Device:
    """Return the ideal `Device`, which does not depend on `lab`."""
    parts = "none: it exists only in the virtual lab"
    return Device(
        tones=(512, 512), parts=parts, slopes=RAMP_SLOPES, most_aods=MAX_AODS, stays_lit=True, strobes=True
    )
