"""The device_db entries of the simulated crate."""

from itertools import count
from typing import Any

from artiq_pca.backend_registry import get_table_name
from artiq_pca.backends.crate import DeviceDb, create_driver_entry, load_device_models, local_entry

TTLS = ("pca_load", "pca_image", "pca_camera_trigger", "pca_load_zone", "pca_image_second")


def simulated_crate(*, compile_only: bool = False, **options: Any) -> DeviceDb:
    """Return a device_db with a core, the TTLs, a camera and every RF source, under lab.toml's default names.

    An option prefixed with a back end's name and an underscore is passed to that back end's model; the back
    end's documentation lists them. The other `options` are arguments of `SimulatedCore`. With `compile_only`,
    the core is ARTIQ's `Core` with no host.
    """
    channels = count(0)
    device_db = {name: create_driver_entry("ttl", "TTLOut", channel=next(channels)) for name in TTLS}
    device_db["pca_camera"] = local_entry("artiq_pca.cameras.simulated", "SimulatedCamera")
    for name, model in load_device_models().items():
        prefix = f"{get_table_name(name)}_"
        model_options = {
            key.removeprefix(prefix): options.pop(key) for key in list(options) if key.startswith(prefix)
        }
        device_db |= model.entries(channels, **model_options)
    if compile_only:
        return {
            "core": create_driver_entry("core", "Core", host=None, ref_period=1e-9, **options),
            **device_db,
        }
    return {"core": local_entry("artiq_pca.sim.core", "SimulatedCore", host=None, **options), **device_db}
