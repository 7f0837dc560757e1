"""Simulation model. Both Spectrum back ends share one simulated AWG and trigger connection."""

from collections.abc import Iterator

from artiq_pca.backends.crate import DeviceDb
from artiq_pca.backends.spectrum import model


class Model(model.Model):
    """The AWG of the DDS back end, which plays samples if a run's lab selects this back end."""

    def entries(self, channels: Iterator[int]) -> DeviceDb:
        """Return no entries, since the DDS back end provides them."""
        return {}
