"""A device manager over the simulated crate. Import it only where ARTIQ is installed."""

from artiq.master.worker_db import DeviceManager

from artiq_pca.sim.device_db import simulated_crate


class _DeviceDb:
    def __init__(self, entries):
        self.entries = entries

    def get_device_db(self):
        return self.entries

    def get(self, key, resolve_alias=False):
        entry = self.entries[key]
        if resolve_alias and isinstance(entry, str):
            return self.get(entry, True)
        return entry


def create_device_manager(extra_entries=None, **arguments):
    """Return ARTIQ's DeviceManager over `simulated_crate(**arguments)` and the entries in `extra_entries`."""
    return DeviceManager(_DeviceDb(simulated_crate(**arguments) | (extra_entries or {})))
