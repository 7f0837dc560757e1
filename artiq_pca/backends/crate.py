"""The simulated crate: a model for each TTL and each RF card that device_db.py describes."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from artiq_pca.backend_registry import find_backend, list_backend_names
from artiq_pca.backends.channels import Channel, RfOutput, SpiBus, Ttl
from artiq_pca.errors import InputError, suggest_choice

if TYPE_CHECKING:  # device_db.py imports this module, so it must import quickly
    from artiq_pca.lab import Lab
    from artiq_pca.rf.waveform import Trace

DeviceDb = dict[str, Any]

logger = logging.getLogger(__name__)


class Cables(NamedTuple):
    """The devices whose tones feed each axis of the AOD, by name, and their attenuation in dB."""

    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    attenuation_db: float = 0.0


class TriggerFeed(Protocol):
    """An instrument outside the crate, which plays at each rising edge of the TTL named `ttl`."""

    ttl: str

    def __call__(self) -> "Trace":
        """Trigger the instrument, and return its RF with times relative to the edge."""

    def close(self) -> None:
        """Close any connection to the instrument. The next call reconnects."""


class DeviceModel:
    """The simulation hooks for one type of device. A back end's ``model.Model`` overrides a subset."""

    def entries(self, channels: Iterator[int]) -> DeviceDb:
        """Return the entries for the simulated crate's device_db. `channels` yields unused RTIO channels."""
        return {}

    def install(self, crate: "Crate") -> None:
        """Add a model to `crate` for each entry of this type, regardless of the lab's back end."""

    def cables(self, lab: "Lab") -> Cables:
        """Return which of `Crate.tones` are connected to the AOD of `lab`, for a card in the crate."""
        return Cables()

    def create_trigger_feed(self, dmgr: Any, lab: "Lab") -> TriggerFeed | None:
        """Create the trigger connection to an external instrument. `dmgr` is ARTIQ's device manager."""
        return None


def load_device_models() -> dict[str, DeviceModel]:
    """Return the model of each back end by name. A package that fails to load is skipped with a warning."""
    models = {}
    for name in list_backend_names():
        try:
            models[name] = _load_device_model(name)
        except InputError as error:
            logger.warning("The simulated crate leaves a back end out. %s", error)
    return models


def local_entry(module: str, class_name: str, **arguments: Any) -> dict[str, Any]:
    """Return the device_db entry that instantiates `class_name` from `module` with `arguments`."""
    return {"type": "local", "module": module, "class": class_name, "arguments": arguments}


def create_driver_entry(module: str, class_name: str, **arguments: Any) -> dict[str, Any]:
    """Return a `local_entry` for an ARTIQ driver. `module` is relative to ``artiq.coredevice``."""
    return local_entry(f"artiq.coredevice.{module}", class_name, **arguments)


def _load_device_model(backend: str) -> DeviceModel:
    module = find_backend(backend).import_submodule("model", optional=True)
    if module is None:
        return DeviceModel()
    return module.Model()


class Crate:
    """The device models on the RTIO channels of `device_db`.

    `channels` and `names` are keyed by RTIO channel. A `DeviceModel` adds to `tones`, the outputs of each
    device by name, and to `completion_callbacks`, which `complete_transfers` calls.
    """

    def __init__(self, device_db: Mapping[str, Any]) -> None:
        self._device_db = device_db
        self.channels: dict[int, Channel] = {}
        self.names: dict[int, str] = {}
        self.tones: dict[str, list[RfOutput]] = {}
        self.completion_callbacks: list[Callable[[int], None]] = []
        for name, entry in device_db.items():
            if isinstance(entry, dict) and isinstance(entry.get("arguments", {}).get("channel"), int):
                self.names[entry["arguments"]["channel"]] = name
        for name in self.of_class("TTLOut") + self.of_class("TTLInOut"):
            self.plug(name, Ttl())
        for model in load_device_models().values():
            model.install(self)

    def get_ttl(self, name: str) -> Ttl:
        """Return the model of the TTL output `name`."""
        channel = self.channels.get(self.get_arguments(name).get("channel", -1))
        if not isinstance(channel, Ttl):
            raise InputError(f"{name!r} in device_db.py is not a TTL output. Name a TTLOut in lab.toml.")
        return channel

    def list_outputs(self) -> list[RfOutput]:
        """Return every tone of every card."""
        return [output for outputs in self.tones.values() for output in outputs]

    def resolve_cables(self, lab: "Lab") -> tuple[list[list[RfOutput]], float]:
        """Return the tones that feed each axis of the AOD, and the gain that compensates the attenuator."""
        cables = _load_device_model(lab.rf.backend).cables(lab)
        # A device of the wrong type contributes no tones; the player's validation reports the error.
        axes = [
            [tone for name in names for tone in self.tones.get(self.resolve_alias(name), [])]
            for names in (cables.rows, cables.columns)
        ]
        return axes, 10 ** (cables.attenuation_db / 20)

    def create_trigger_feed(self, dmgr: Any, lab: "Lab") -> TriggerFeed | None:
        """Create the trigger connection to the RF source of `lab`, or return None if it is in the crate."""
        return _load_device_model(lab.rf.backend).create_trigger_feed(dmgr, lab)

    def complete_transfers(self, time: int) -> None:
        """Apply every transfer and ramp that ends by `time`, in ns."""
        for callback in self.completion_callbacks:
            callback(time)

    def get_idle_time_mu(self) -> int:
        """Return the end time of the last SPI transfer that has started."""
        return max((bus.done_mu for bus in self.channels.values() if isinstance(bus, SpiBus)), default=0)

    def plug(self, name: str | None, channel: Channel) -> None:
        """Route the RTIO events of the device `name` to `channel`. Do nothing if `name` is None."""
        if name is not None:
            self.channels[self.get_arguments(name)["channel"]] = channel

    def of_class(self, class_name: str, package: str = "artiq.coredevice") -> list[str]:
        """Return the names of the devices whose driver is `class_name`, from a module of `package`."""
        return [
            name
            for name, entry in self._device_db.items()
            if isinstance(entry, dict)
            and entry.get("class") == class_name
            and f"{entry.get('module', '')}.".startswith(f"{package}.")
        ]

    def resolve_alias(self, name: str) -> str:
        """Return the name of the entry that `name` refers to, following aliases."""
        for _ in self._device_db:  # bounded, in case aliases form a cycle
            if not isinstance(self._device_db.get(name), str):
                break
            name = self._device_db[name]
        if not isinstance(self._device_db.get(name), dict):
            raise InputError(f"device_db.py has no device {name!r}. {suggest_choice(name, self._device_db)}")
        return name

    def get_arguments(self, name: str) -> dict[str, Any]:
        """Return the arguments in the entry of the device `name`."""
        return self._device_db[self.resolve_alias(name)].get("arguments", {})
