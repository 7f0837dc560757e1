"""A mock of Spectrum's driver library, with the registers that every card has.

`spcm_core` loads the library with ctypes on import, and offers no other injection point.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar
from unittest.mock import patch

from artiq_pca.backends.spectrum.driver import import_spcm
from artiq_pca.errors import InputError

# The range of SPC_AMPx: its minimum, and its maximum on a 663x, on a 662x or 96xx, and with option -hbw.
MIN_AMPLITUDE_MV = 80
MAX_663X_AMPLITUDE_MV = 2000
MAX_AMPLITUDE_MV = 2500
MAX_HIGH_BANDWIDTH_AMPLITUDE_MV = 480
REFERENCE_CLOCK_RANGE_HZ = range(10_000_000, 1_250_000_001)


def select_output_count(required_count: int, full_scale_mv: int) -> int:
    """Return the output count of a simulated card that has `required_count` outputs of `full_scale_mv`."""
    if full_scale_mv > MAX_663X_AMPLITUDE_MV:
        return 4
    return required_count


class DriverError(Exception):
    """An error `code` that the real driver would return."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


class CardRegisters:
    """The registers common to all mock cards: identity, general settings, and start and stop.

    `names` is ``spcm_core.constants``. A subclass extends `fixed` and `settings`, and models one mode. The
    card is an M4i.6631 with two `outputs`, or an M4i.6622 with four. `high_bandwidth` is the 6631's option.
    """

    product = b""

    def __init__(
        self, names: Any, serial_number: int, outputs: int = 2, high_bandwidth: bool = False
    ) -> None:
        self._names = n = names
        max_amplitude_mv = MAX_663X_AMPLITUDE_MV if outputs == 2 else MAX_AMPLITUDE_MV
        if high_bandwidth:
            max_amplitude_mv = MAX_HIGH_BANDWIDTH_AMPLITUDE_MV
        self._ranges = {
            getattr(n, f"SPC_AMP{channel}"): range(MIN_AMPLITUDE_MV, max_amplitude_mv + 1)
            for channel in range(outputs)
        }
        self._ranges[n.SPC_REFERENCECLOCK] = REFERENCE_CLOCK_RANGE_HZ
        self.fixed: dict[int, float] = {
            n.SPC_FNCTYPE: n.SPCM_TYPE_AO,
            n.SPC_PCITYP: n.TYP_M4I6631_X8 if outputs == 2 else n.TYP_M4I6622_X8,
            n.SPC_MIINST_MODULES: 1,
            n.SPC_MIINST_CHPERMODULE: outputs,
            n.SPC_PCIFEATURES: 0,
            n.SPC_PCIEXTFEATURES: 0,
            n.SPC_MIINST_MAXADCVALUE: 2**15,
            n.SPC_READAOGAINMIN: MIN_AMPLITUDE_MV,
            n.SPC_READAOGAINMAX: max_amplitude_mv,
            n.SPC_MIINST_ISDEMOCARD: 1,
            n.SPC_PCISERIALNO: serial_number,
        }
        self.settings = dict.fromkeys(
            (
                *(n.SPC_CARDMODE, n.SPC_CHENABLE, n.SPC_SPECIALCLOCK, n.SPC_CLOCKMODE, n.SPC_REFERENCECLOCK),
                *(
                    getattr(n, f"SPC_{name}{k}")
                    for name in ("AMP", "OFFS", "ENABLEOUT")
                    for k in range(outputs)
                ),
                *(n.SPC_TRIG_ORMASK, n.SPC_TRIG_EXT0_MODE, n.SPC_TRIG_EXT0_ACDC, n.SPC_TRIG_EXT0_LEVEL0),
            ),
            0,
        )
        self.running = self._listening = False
        self._mode = 0  # as of the last written setup

    def get(self, register: int) -> float:
        """Read a register."""
        if register == self._names.SPC_CHCOUNT:
            return self.settings[self._names.SPC_CHENABLE].bit_count()
        for table in (self.fixed, self.settings):
            if register in table:
                return table[register]
        raise DriverError(self._names.ERR_REG, f"register {register} cannot be read")

    def set(self, register: int, value: int | float) -> None:
        """Write a register."""
        if register == self._names.SPC_M2CMD:
            self._execute_command(int(value))
        elif register == self._names.SPC_CHENABLE and not self._is_valid_channel_mask(int(value)):
            raise DriverError(self._names.ERR_VALUE, f"the channels {value:#b} cannot be enabled together")
        elif register in self._ranges and int(value) not in self._ranges[register]:
            raise DriverError(
                self._names.ERR_VALUE, f"the value {value} is not allowed in register {register}"
            )
        elif register in self.settings:
            self.settings[register] = int(value)
        else:
            raise DriverError(self._names.ERR_REG, f"register {register} cannot be written")

    def set_list(self, data: bytes) -> None:
        """Write many registers, as ST_LIST_PARAM."""
        raise DriverError(self._names.ERR_FEATURE, "this card takes no list of registers")

    def define_transfer(self, buffer: ctypes.c_void_p, size: int) -> None:
        """Define the source `buffer` of the next DMA transfer, of `size` bytes."""
        raise DriverError(self._names.ERR_FEATURE, "this card takes no samples")

    def _is_valid_channel_mask(self, mask: int) -> bool:
        channel_count = int(self.fixed[self._names.SPC_MIINST_CHPERMODULE])
        return mask < 1 << channel_count and mask.bit_count() in (1, 2, 4)

    def _is_trg0_enabled(self) -> bool:
        n = self._names
        settings = self.settings
        enabled = self._listening and settings[n.SPC_TRIG_ORMASK] & n.SPC_TMASK_EXT0
        return bool(enabled) and settings[n.SPC_TRIG_EXT0_MODE] == n.SPC_TM_POS

    def _is_channel_on(self, channel: int) -> bool:
        enable_register = getattr(self._names, f"SPC_ENABLEOUT{channel}")
        return bool(self.settings[self._names.SPC_CHENABLE] >> channel & 1 and self.settings[enable_register])

    def _execute_command(self, bits: int) -> None:
        n = self._names
        if bits & n.M2CMD_CARD_STOP:
            self.running = self._listening = False
        if bits & (n.M2CMD_CARD_WRITESETUP | n.M2CMD_CARD_START):
            if self.running:
                raise DriverError(n.ERR_RUNNING, "the card is running, so its setup cannot be written")
            self._mode = self.settings[n.SPC_CARDMODE]
        self.running |= bool(bits & n.M2CMD_CARD_START)
        self._listening |= bool(bits & n.M2CMD_CARD_ENABLETRIGGER) and self.running


# Major, minor and build. spcm prints a warning below build 21797.
DRIVER_VERSION = 7 << 24 | 5 << 16 | 22_500
Card = TypeVar("Card", bound=CardRegisters)


class MockDriver:
    """The C functions that `spcm` calls. A card must be added first, and can be opened only once."""

    def __init__(self) -> None:
        self._unopened_cards: dict[bytes, CardRegisters] = {}
        self._open_cards: dict[bytes, CardRegisters] = {}
        self._errors: dict[bytes | None, DriverError] = {}
        self._serial_numbers = count(1)

    def add_card(self, make_card: Callable[[Any, int], Card]) -> tuple[str, Card]:
        """Add the card `make_card(constants, serial_number)`, and return its identifier and the card."""
        serial_number = next(self._serial_numbers)
        card = self._unopened_cards[f"simulated{serial_number}".encode()] = make_card(
            self._constants, serial_number
        )
        return f"simulated{serial_number}", card

    @functools.cached_property
    def _constants(self) -> Any:
        return sys.modules["spcm_core.constants"]  # not an import: spcm closes cards while Python shuts down

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("spcm_"):
            raise AttributeError(name)
        # A partial, because spcm_core sets attributes on each function.
        return functools.partial(self._call_function, name)

    def _call_function(self, name: str, handle: Any, *arguments: Any) -> Any:
        constants = self._constants
        if name == "spcm_hOpen":
            if handle.value not in self._unopened_cards:
                return None
            self._open_cards[handle.value] = self._unopened_cards.pop(handle.value)
            return handle.value
        if name == "spcm_vClose":
            self._open_cards.pop(handle).running = False
            return None
        if name == "spcm_dwGetErrorInfo_i32":
            error = self._errors.pop(handle, DriverError(constants.ERR_OK, ""))
            arguments[2]._obj.value = str(error).encode()
            return error.code
        if handle is None:  # the driver's version, or a line for its log
            if name == "spcm_dwGetParam_i64":
                arguments[1]._obj.value = DRIVER_VERSION
            return constants.ERR_OK
        try:
            _HANDLERS[name](self._open_cards[handle], constants, *arguments)
        except DriverError as error:
            self._errors[handle] = error
            return error.code
        return constants.ERR_OK


def _get_number(card: CardRegisters, names: Any, register: int, pointer: Any) -> None:
    pointer._obj.value = card.get(register)


def _get_text(card: CardRegisters, names: Any, register: int, pointer: Any, size: int) -> None:
    if register != names.SPC_PCITYP:
        raise DriverError(names.ERR_REG, f"register {register} holds no text")
    pointer._obj.value = card.product


def _set_number(card: CardRegisters, names: Any, register: int, argument: Any) -> None:
    card.set(register, argument.value)


def _set_list(card: CardRegisters, names: Any, register: int, pointer: Any, size: int) -> None:
    if register != names.SPC_REGISTER_LIST:
        raise DriverError(names.ERR_REG, f"register {register} takes no list")
    card.set_list(ctypes.string_at(pointer, size))


def _define_transfer(
    card: CardRegisters, names: Any, buffer_type: int, direction: int, *arguments: Any
) -> None:
    notify, buffer, offset, size = arguments
    if (buffer_type, direction, notify.value, offset.value) != (
        names.SPCM_BUF_DATA,
        names.SPCM_DIR_PCTOCARD,
        0,
        0,
    ):
        raise DriverError(names.ERR_VALUE, "the mock supports only complete sample segments")
    card.define_transfer(buffer, size.value)


_HANDLERS: dict[str, Callable[..., None]] = {
    "spcm_dwGetParam_i64": _get_number,
    "spcm_dwGetParam_d64": _get_number,
    "spcm_dwDefTransfer_i64": _define_transfer,
    "spcm_dwGetParam_ptr": _get_text,
    "spcm_dwSetParam_i64": _set_number,
    "spcm_dwSetParam_d64": _set_number,
    "spcm_dwSetParam_ptr": _set_list,
}


def load_mock_spcm() -> tuple[Any, MockDriver]:
    """Return the real `spcm` package running on a `MockDriver`, and that driver.

    A process can load only one driver. Raises `InputError` if the real one is already loaded.
    """
    if "spcm_core" not in sys.modules:
        loader: Any = getattr(ctypes, "windll", ctypes.cdll)
        load = loader.LoadLibrary
        with patch.object(loader, "LoadLibrary", lambda name: MockDriver() if "spcm" in name else load(name)):
            import_spcm()
    driver = sys.modules["spcm_core.pyspcm"].spcmDll
    if not isinstance(driver, MockDriver):
        raise InputError(
            "this process has already loaded Spectrum's real driver, so it cannot simulate a card. "
            "Use aqctl_pca_spectrum --simulation."
        )
    return import_spcm(), driver
