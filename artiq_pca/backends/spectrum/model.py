"""Simulation model of the Spectrum AWG: its entries in device_db.py, and its trigger connection."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from artiq_pca.backends.crate import DeviceDb, DeviceModel, TriggerFeed, create_driver_entry, local_entry

if TYPE_CHECKING:
    from artiq_pca.lab import Lab


class Model(DeviceModel):
    """One AWG, which is reconfigured for the lab of each run."""

    def entries(self, channels: Iterator[int]) -> DeviceDb:
        """Return the entries of the AWG, as a local device, and of its trigger TTL."""
        return {
            "pca_spectrum": local_entry("artiq_pca.backends.spectrum.simulated", "SimulatedSpectrum"),
            "pca_spectrum_trigger": create_driver_entry("ttl", "TTLOut", channel=next(channels)),
        }

    def create_trigger_feed(self, dmgr: Any, lab: "Lab") -> TriggerFeed:
        """Create the trigger connection to the local device or controller that [rf.spectrum] names."""
        from artiq_pca.backends.spectrum import simulated  # deferred, since it imports numba

        return simulated.SpectrumTriggerFeed(dmgr, lab)
