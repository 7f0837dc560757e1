"""Generate device databases and compile kernels with ARTIQ's tools."""

import io
import json
import tempfile
from functools import cache
from pathlib import Path

import pytest


def get_artiq_version():
    import artiq

    return int(artiq.__version__.split(".")[0])


@cache
def _generate_source(description, satellite=None):
    from artiq.coredevice import jsondesc
    from artiq.frontend import artiq_ddb_template

    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "crate.json")
        path.write_text(description)
        master = jsondesc.load(path)
        satellites = {}
        if satellite is not None:
            path.write_text(satellite)
            satellites[1] = jsondesc.load(path)
        text = io.StringIO()
        artiq_ddb_template.process(text, master, satellites.items())
    return text.getvalue()


def generate_device_db(backend, aods=1, on_satellite=False, **card):
    """Return a device_db with four Urukuls, or one Phaser for each of `aods`.

    `card` overrides fields in each card's description.
    """
    if backend == "phaser":
        if get_artiq_version() < 9:
            pytest.skip("the multi-tone Phaser needs ARTIQ 9")
        defaults = {"type": "phaser_drtio", "gateware_variant": "mtdds", "hardware_variant": "baseband"}
        cards = [defaults | {"ports": [n], "drtio_destination": 4 + n} | card for n in range(aods)]
    else:
        cards = [{"type": "urukul", "dds": "ad9910", "ports": [n], "clk_sel": 2} | card for n in range(4)]
    crate = {"target": "kasli", "variant": "test", "hw_rev": "v2.0", "peripherals": cards}
    if on_satellite:
        descriptions = [
            crate | {"drtio_role": "master", "peripherals": []},
            crate | {"drtio_role": "satellite"},
        ]
    else:
        descriptions = [crate | {"drtio_role": "master" if backend == "phaser" else "standalone"}]
    names = {}
    exec(_generate_source(*map(json.dumps, descriptions)), names)
    names["device_db"]["core"]["arguments"].update(host=None, analyzer_proxy=None)
    return {name: entry for name, entry in names["device_db"].items() if entry["type"] == "local"}


def compile_kernel(core, kernel, *arguments):
    """Return the ELF file that a core device would be sent."""
    return core.compile(kernel.__func__, (kernel.__self__, *arguments), {})[1]
