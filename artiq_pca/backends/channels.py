"""Models of the devices on the simulated crate's RTIO channels, and the RTIO errors that they raise."""

from collections import deque
from collections.abc import Callable

COARSE_MU = 8
INPUT_DEPTH = 64
SPI_END = 2
SPI_INPUT = 4

# Frequency in Hz, amplitude, and their slopes per second.
RfToneState = tuple[float, float, float, float]


class RTIOError(Exception):
    """An error that a real core only logs, dropping the event. The simulated core raises it."""


class RTIOSequenceError(RTIOError):
    """Timestamps failed to increase more often than there are lanes."""


class RTIOCollision(RTIOError):
    """One channel received two events in one coarse cycle."""


class RTIOBusy(RTIOError):
    """A channel received an event while it was still executing the previous one."""


class RfOutput:
    """One tone of a chip. `listener` is called with the time and the new state of each change."""

    def __init__(self) -> None:
        self.state: RfToneState = (0.0, 0.0, 0.0, 0.0)
        self.listener: Callable[[int, RfToneState], None] | None = None

    def set(self, time: int, state: RfToneState) -> None:
        """Set `state` at `time`, in ns on the timeline."""
        if state != self.state or state[2] or state[3]:
            self.state = state
            if self.listener is not None:
                self.listener(time, state)


def compute_attenuator_gain(code: int) -> float:
    """Return the amplitude gain of an HMC542B. It has 0.5 dB steps, and ignores the two lowest bits."""
    return 10 ** (-(255 - (code | 3)) / 8 / 20)


class Channel:
    """A channel with nothing connected."""

    replaces = True  # whether a second event at the same time and address replaces the first

    def __init__(self) -> None:
        self.inputs: deque[tuple[int, int]] = deque(maxlen=INPUT_DEPTH)

    def write(self, time: int, address: int, data: int) -> None:
        """Handle one RTIO event: `data` for `address`, at `time` in ns."""

    def reset(self, time: int) -> None:
        """Apply the effect of `core.reset()` at `time`, in ns."""
        self.inputs.clear()


class Ttl(Channel):
    """An output that calls `listeners` with the time and level of each edge. A reset keeps its level."""

    def __init__(self) -> None:
        super().__init__()
        self.level = False
        self.listeners: list[Callable[[int, bool], None]] = []

    def write(self, time: int, address: int, data: int) -> None:
        """Set the level to the lowest bit of `data`."""
        if address == 0 and bool(data & 1) != self.level:
            self.level = not self.level
            for listener in self.listeners:
                listener(time, self.level)


class SpiBus(Channel):
    """ARTIQ's SPI master (gateware/rtio/phy/spi2.py). A subclass models the device on the bus."""

    replaces = False

    def __init__(self) -> None:
        super().__init__()
        self._config = 0
        self.done_mu = 0
        self._in_flight: tuple[int, int, int, bool] | None = None

    def write(self, time: int, address: int, data: int) -> None:
        """Configure the master (address 1) or start a transfer (address 0).

        Raises `RTIOBusy` during a transfer.
        """
        time -= time % COARSE_MU
        if time < self.done_mu:
            raise RTIOBusy(f"its SPI transfer runs until {self.done_mu} mu")
        self.complete_transfers(time)
        if address:
            self._config = data
            return
        config = self._config
        length = (config >> 8 & 31) + 1
        divider = (config >> 16 & 0xFF) + 2
        select = config >> 24
        self.done_mu = time + ((length + 1) * divider + 1) * COARSE_MU
        bits = data >> 32 - length
        if config & SPI_INPUT:
            self.inputs.append((self.done_mu, self.read_response(time, select, bits, length)))
        self._in_flight = (select, bits, length, bool(config & SPI_END))

    def complete_transfers(self, time: int) -> None:
        """Deliver the word in flight if its last bit is sent by `time`.

        Call this before reading the device's state.
        """
        if self._in_flight is not None and self.done_mu <= time:
            word = self._in_flight
            self._in_flight = None
            self.receive_bits(self.done_mu, *word)

    def read_response(self, time: int, select: int, bits: int, length: int) -> int:
        """Return the `length` bits that the device shifts out while `bits` are shifted in."""
        return 0

    def receive_bits(self, time: int, select: int, bits: int, length: int, deselects: bool) -> None:
        """Handle `length` `bits` received under chip `select`. `deselects` ends the transaction."""
