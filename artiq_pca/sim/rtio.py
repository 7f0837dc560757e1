"""A model of a core device's RTIO system: CPU time, FIFO lanes and channels.

Lanes and collisions follow ARTIQ's gateware (gateware/rtio/sed). One machine unit is one nanosecond.
"""

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from artiq.coredevice.exceptions import RTIOUnderflow

from artiq_pca.backends.channels import COARSE_MU, Channel, RTIOBusy, RTIOCollision, RTIOSequenceError

# The gateware rejects an event that is due within this many coarse cycles.
UNDERFLOW_MARGIN = 12
CHANNEL_BITS = 24
MAX_QUEUED = 4096

Event = tuple[int, int, int, int]  # time, channel, address, data


@dataclass(frozen=True)
class RtioLimits:
    """The CPU time per event, the lane count, the lane depth in events, and whether event spreading is on."""

    event_mu: int
    lanes: int
    lane_depth: int
    spread: bool


class _Dispatcher:
    """The lanes of one DRTIO destination. Each holds the coarse times of its latest events."""

    def __init__(self, limits: RtioLimits) -> None:
        self.lanes = [deque([0], limits.lane_depth) for _ in range(limits.lanes)]
        self.current = 0


class Rtio:
    """The RTIO state. `now_mu` is the timeline cursor, and `wall_mu` the RTIO counter, which CPU time
    advances.
    """

    def __init__(self, limits: RtioLimits, channels: dict[int, Channel], names: dict[int, str]) -> None:
        self.now_mu = self.wall_mu = 0
        self.channels: dict[int, Channel] = defaultdict(Channel, channels)
        self.recorded: list[Event] | None = None
        self.before_output: Callable[[], None] | None = None
        self.after_delivery: Callable[[int], None] | None = None
        self._limits = limits
        self._names = names
        self._dispatchers: dict[int, _Dispatcher] = defaultdict(lambda: _Dispatcher(limits))
        # Keyed by coarse time and then channel, so that sorted keys are in output order.
        self._queued: dict[int, Event] = {}

    def queue_event(self, target: int, data: int) -> None:
        """Queue `data` at the cursor for `target` (a channel and an address). Raise the gateware's errors.

        Invariant: coarse times strictly increase within a lane, and a channel has at most one event per
        coarse cycle.
        """
        if self.before_output is not None:
            self.before_output()
        limits = self._limits
        time = self.now_mu
        target = int(target)
        channel = target >> 8
        coarse = time // COARSE_MU
        self.wall_mu += limits.event_mu
        if coarse <= self.wall_mu // COARSE_MU + UNDERFLOW_MARGIN:
            raise RTIOUnderflow(
                f"RTIO underflow {self._describe_event(time, channel)}, slack {time - self.wall_mu} mu"
            )

        dispatcher = self._dispatchers[channel >> 16]
        lane_index = dispatcher.current
        lane = dispatcher.lanes[lane_index]
        if coarse <= lane[-1] or (limits.spread and self._is_nearly_full(lane)):
            lane_index = (lane_index + 1) % limits.lanes
            lane = dispatcher.lanes[lane_index]
            if coarse <= lane[-1]:
                raise RTIOSequenceError(
                    f"RTIO sequence error {self._describe_event(time, channel)}: no lane is free"
                )
            dispatcher.current = lane_index
        lane.append(coarse)
        if len(lane) == limits.lane_depth and lane[0] * COARSE_MU > self.wall_mu:
            self.wall_mu = lane[0] * COARSE_MU  # the CPU blocks until the FIFO has capacity

        key = coarse << CHANNEL_BITS | channel
        event = (time, channel, target & 0xFF, int(data) & 0xFFFFFFFF)
        existing_event = self._queued.get(key)
        if existing_event is not None and not (
            self.channels[channel].replaces and existing_event[:3] == event[:3]
        ):
            del self._queued[key]
            raise RTIOCollision(
                f"RTIO collision {self._describe_event(time, channel)}: two events in one cycle"
            )
        self._queued[key] = event
        if len(self._queued) > MAX_QUEUED + limits.lanes * limits.lane_depth:
            self.deliver(self.wall_mu)

    def read_input(self, channel: int) -> int:
        """Wait for the next word that `channel` reads back."""
        inputs = self.channels[channel].inputs
        self.deliver(self.wall_mu)
        while not inputs and (times := self.list_queued_times(channel)):
            self.deliver(min(times))
        if not inputs:
            raise RuntimeError(
                f"the kernel waits for input {self._describe_event(self.wall_mu, channel)} "
                "that will never come: "
                "the simulated core models only the read-back of RF cards."
            )
        time, word = inputs.popleft()
        self.wall_mu = max(self.wall_mu, time) + self._limits.event_mu
        return word - (word >> 31 << 32)

    def read_counter(self) -> int:
        """Read the RTIO counter, which takes the CPU as long as an event."""
        self.wall_mu += self._limits.event_mu
        return self.wall_mu

    def wait_until(self, time_mu: int) -> None:
        """Block the CPU until the counter reaches `time_mu`."""
        self.wall_mu = max(self.wall_mu, int(time_mu))

    def reset(self) -> None:
        """Discard all events that have not been output, as `rtio_init` does."""
        self.deliver(self.wall_mu)
        self._queued.clear()
        self._dispatchers.clear()
        for channel in self.channels.values():
            channel.reset(self.wall_mu)

    def check_slack(self) -> None:
        """Raise `RTIOUnderflow` if the cursor is in the past."""
        if self.now_mu < self.wall_mu:
            raise RTIOUnderflow(f"RTIO underflow at {self.now_mu} mu, slack {self.now_mu - self.wall_mu} mu")

    def list_queued_times(self, channel: int | None = None, data: int | None = None) -> list[int]:
        """Return the times of the queued events, optionally filtered by `channel` and `data`."""
        events = self._queued.values()
        return [event[0] for event in events if channel in (None, event[1]) and data in (None, event[3])]

    def deliver(self, until_mu: int) -> None:
        """Write the events up to `until_mu` to their channels. As in hardware, `RTIOBusy` is raised
        afterwards.
        """
        keys = sorted(self._queued)
        busy_error = None
        for key in keys[: bisect_left(keys, until_mu // COARSE_MU + 1 << CHANNEL_BITS)]:
            time, channel, address, data = event = self._queued.pop(key)
            if self.recorded is not None:
                self.recorded.append(event)
            try:
                self.channels[channel].write(time, address, data)
            except RTIOBusy as error:
                busy_error = busy_error or RTIOBusy(
                    f"RTIO busy error {self._describe_event(time, channel)}: {error}"
                )
        if self.after_delivery is not None:
            self.after_delivery(until_mu)
        if busy_error is not None:
            raise busy_error

    def _is_nearly_full(self, lane: deque[int]) -> bool:
        depth = self._limits.lane_depth - 1
        return len(lane) >= depth and lane[-depth] * COARSE_MU > self.wall_mu

    def _describe_event(self, time: int, channel: int) -> str:
        return f"at {time} mu on channel {channel:#x} ({self._names.get(channel, 'unknown')})"
