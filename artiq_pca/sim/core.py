"""A simulated core device, whose kernels run as host Python over ARTIQ's real drivers.

In device_db.py it replaces `artiq.coredevice.core.Core`; see `artiq_pca.sim.device_db`.
"""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from artiq.coredevice.comm_kernel import CommKernelDummy, RPCReturnValueError
from artiq.coredevice.core import Core
from artiq.coredevice.kasli_i2c import KasliEEPROM
from artiq.language.types import TNone

from artiq_pca.backends.crate import Crate
from artiq_pca.errors import InputError
from artiq_pca.rf.waveform import Trace
from artiq_pca.sim.kernel_interpreter import Interpreter
from artiq_pca.sim.rtio import Event, Rtio, RtioLimits
from artiq_pca.toolchain import require_kernel_compiler

if TYPE_CHECKING:
    from artiq_pca.lab import Lab
    from artiq_pca.sim.signal_router import SignalRouter
    from artiq_pca.sim.virtual_lab import VirtualLab

ASYNC_RPC_MU = 20_000
# One read of a card's EEPROM. On a DRTIO satellite, each I2C operation is a round trip on the aux channel.
LOCAL_EEPROM_READ_MU = 2_000_000
SATELLITE_EEPROM_READ_MU = 55_000_000
# A synchronised DDS card's EEPROM word for a channel: sync_delay_seed = 15 and io_update_delay = 0.
EEPROM_WORD = 15 << 24
BOUNDS = {"event_ns": (1, 1e6), "rpc_delay_s": (0, 3600), "lanes": (1, 32), "fifo_depth": (2, 4096)}


@dataclass(frozen=True)
class Recording:
    """RTIO events as (time, channel, address, data), and the RF at the AOD, both in timeline time."""

    events: list[Event]
    traces: list[Trace]


@dataclass
class _Fault:
    after_events: int
    stall_s: float
    error: BaseException | None


class _NoConnection(CommKernelDummy):
    """A `CommKernelDummy` with a `close` method, which ndscan calls on ``core.comm``."""

    def close(self) -> None:
        pass


class SimulatedCore(Core):
    """A core device that runs kernels as Python, against a model of the RTIO system and its cards.

    :param event_ns: the CPU time that one RTIO event costs. Nothing else in a kernel takes time.
    :param rpc_delay_s: the round trip of an RPC, the host's work included, on the core's clock only.
    :param lanes, fifo_depth, spread: the event dispatcher's, as in the gateware and the core's configuration.
    :param real_time: sleep in RPCs as needed, so that the core's clock does not outrun the host's.
    :param fault: arguments of `inject_fault`, to try a fault from device_db.py.
    """

    def __init__(
        self,
        dmgr: Any,
        host: Any = None,
        ref_period: float = 1e-9,
        target: str = "rv32g",
        event_ns: float = 1000,
        rpc_delay_s: float = 2e-3,
        lanes: int = 8,
        fifo_depth: int = 128,
        spread: bool = False,
        real_time: bool = False,
        fault: Mapping[str, Any] | None = None,
        **core_options: Any,
    ) -> None:
        super().__init__(dmgr, None, ref_period, target=target, **core_options)
        if (ref_period, self.ref_multiplier) != (1e-9, 8):
            raise InputError(
                f"the simulated core cannot have ref_period = {ref_period:g} and ref_multiplier = "
                f"{self.ref_multiplier}. Give 1e-9 and 8, as on a 125 MHz RTIO clock."
            )
        for (name, (low, high)), value in zip(
            BOUNDS.items(), (event_ns, rpc_delay_s, lanes, fifo_depth), strict=True
        ):
            if not low <= value <= high:
                raise InputError(
                    f"the simulated core's {name} = {value!r} is outside {low:g} to {high:g}. Check its unit."
                )
        self.comm = _NoConnection()
        self.rpc_delay_s = rpc_delay_s
        self._real_time = real_time
        self.bench: SignalRouter | None = None
        self._crate = Crate(dmgr.get_device_db())
        limits = RtioLimits(round(event_ns), lanes, fifo_depth, spread)
        self._rtio = rtio = Rtio(limits, self._crate.channels, self._crate.names)
        self._feeds: list[Any] = []
        self._recording: Recording | None = None
        self._fault: _Fault | None = None
        self._running = False
        # Whether the current code would run on the core device, and not in an RPC or other host code.
        self.in_kernel = False
        self._started_s = 0.0
        syscalls: dict[str, Callable[..., Any]] = {
            "rtio_init": rtio.reset,
            "rtio_output": rtio.queue_event,
            "rtio_output_wide": lambda target, words: rtio.queue_event(target, words[0]),
            "rtio_input_data": lambda channel: np.int32(rtio.read_input(int(channel))),
            "rtio_input_timestamp": self._await_no_edge,
            "rtio_get_counter": lambda: np.int64(rtio.read_counter()),
            "rtio_get_destination_status": lambda destination: True,
        }
        natives = {
            Core.wait_until_mu: lambda core, time_mu: rtio.wait_until(time_mu),
            KasliEEPROM.read_i32: self._read_eeprom,
        }
        self._interpreter = Interpreter(rtio, ref_period, syscalls, natives, self._rpc)
        if fault is not None:
            self.inject_fault(**fault)

    def attach(self, lab: "Lab", seed: int | None = None, ideal: bool = False) -> "VirtualLab":
        """Connect a new virtual lab for `lab` to the crate, replacing any earlier one, and return it."""
        # These import numba, which is too slow for `build()`.
        from artiq_pca.cameras.simulated import FrameFeed
        from artiq_pca.sim.signal_router import SignalRouter
        from artiq_pca.sim.virtual_lab import VirtualLab

        self.close()
        if self.bench is not None:
            self.bench.disconnect()
            self.bench = self._rtio.after_delivery = None
        self.bench = router = SignalRouter(VirtualLab(lab, seed, ideal), self._crate, self._rtio.wall_mu)
        self._rtio.after_delivery = router.advance_time
        router.trace_listeners.append(self._record_trace)
        self._feeds = []
        if lab.camera.device in self.dmgr.get_device_db():
            self._feeds.append(FrameFeed(self.dmgr, lab.camera.device))
            router.frame_listeners.append(self._feeds[-1])
        if (feed := self._crate.create_trigger_feed(self.dmgr, lab)) is not None:
            self._feeds.append(feed)
            router.play_on_trigger(feed.ttl, feed)
        return router.world

    def record(self) -> Recording:
        """Start recording all events and RF. By default none are stored, so memory use stays constant."""
        self._recording = Recording([], [])
        self._rtio.recorded = self._recording.events
        return self._recording

    def inject_fault(
        self, after_events: int = 0, stall_s: float = 0.0, error: BaseException | None = None
    ) -> None:
        """Schedule one fault during a move: stall the CPU, which causes an underflow, or raise `error` in the
        kernel.

        The fault occurs at the first RTIO event, `after_events` or more from now, at which a tweezer is
        active. The ideal back end has no events within a move, so there it occurs at the start of the next
        move.
        """
        self._fault = _Fault(after_events, stall_s, error)
        self._rtio.before_output = self._strike_if_lit

    def play_trace(self, trace: Trace) -> None:
        """Send `trace` to the AOD at the cursor, and advance the cursor to its end. For the ideal back end's
        RPC.
        """
        if self.bench is None:
            raise InputError("the simulated core has no virtual lab to play to. Call core.attach(lab) first.")
        if self._fault is not None and self._fault.after_events <= 0:
            self._strike(self._fault)
        self._rtio.check_slack()
        if len(trace):
            self.bench.play(self._rtio.now_mu, trace)
            self._rtio.now_mu += int(trace["time_ns"][-1])

    def run(self, function: Any, args: Any, kwargs: Any) -> Any:
        """Run the kernel `function`, and then output the events that it left queued."""
        if self._running:
            raise RuntimeError(
                f"{function.__name__} was called from an RPC, but a core runs one kernel at a time."
            )
        self._running = self.in_kernel = True
        self._rtio.wall_mu += round(1e9 * self.rpc_delay_s)
        self._started_s = time.monotonic() - 1e-9 * self._rtio.wall_mu
        try:
            with np.errstate(over="ignore"):  # a kernel's integers wrap on overflow
                return self._interpreter.resolve_callee(function)(*args, **kwargs)
        finally:
            self._running = self.in_kernel = False
            self._play_out()

    def compile(self, *args: Any, **kwargs: Any) -> Any:
        """Compile a kernel with ARTIQ's real compiler, which `run` and `precompile` do not use."""
        require_kernel_compiler()
        return super().compile(*args, **kwargs)

    def precompile(self, function: Any, *args: Any, **kwargs: Any) -> Callable[[], Any]:
        """Return a callable, as ARTIQ does. Nothing is compiled, so each call uses the objects' current
        state.
        """
        if not hasattr(function, "artiq_embedded"):
            raise ValueError("Argument is not a kernel")
        return wraps(function)(lambda: self.run(function, args, kwargs))

    def close(self) -> None:
        """Close the connections to controllers, which reopen on demand. The crate retains its state."""
        for feed in self._feeds:
            feed.close()

    def _strike_if_lit(self) -> None:
        if self._fault is not None and self.bench is not None:
            self._fault.after_events -= 1
            if self._fault.after_events < 0:
                self._rtio.deliver(self._rtio.wall_mu)
                if self.bench.has_active_tweezer():
                    self._strike(self._fault)

    def _strike(self, fault: _Fault) -> None:
        self._fault = self._rtio.before_output = None
        self._rtio.wall_mu += round(1e9 * fault.stall_s)
        if fault.error is not None:
            raise fault.error

    def _play_out(self) -> None:
        """Output all queued events, so that they complete before the next kernel starts."""
        rtio = self._rtio
        rtio.wait_until(max(rtio.list_queued_times(), default=0))
        rtio.deliver(rtio.wall_mu)
        rtio.wait_until(self._crate.get_idle_time_mu())
        if self.bench is not None:
            rtio.wait_until(max(self.bench.get_rf_end_mu(), self.bench.exposure_end_mu or 0))
            self.bench.sync_lab(rtio.wall_mu)

    def _rpc(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        rtio = self._rtio
        embedded = getattr(function, "artiq_embedded", None)
        is_synchronous = embedded is None or "async" not in embedded.flags
        rtio.wall_mu += round(1e9 * self.rpc_delay_s) if is_synchronous else ASYNC_RPC_MU
        if self._real_time:
            time.sleep(max(0.0, self._started_s + 1e-9 * rtio.wall_mu - time.monotonic()))
        rtio.deliver(rtio.wall_mu)
        if is_synchronous and self.bench is not None:
            self._take_pending_pictures(self.bench)
            self.bench.sync_lab(rtio.wall_mu)
        was_in_kernel = self.in_kernel
        self.in_kernel = False
        try:
            result = function(*args, **kwargs)
        finally:
            self.in_kernel = was_in_kernel
            if is_synchronous:
                self._hear_unprompted()
        if is_synchronous and result is not None and _has_no_return_type(function):
            raise RPCReturnValueError(
                f"{function.__qualname__} returned {result!r} to a kernel, but has no return annotation."
            )
        if is_synchronous:
            return result
        return None

    def _hear_unprompted(self) -> None:
        """Apply the untriggered changes of an AWG that holds a chain, as when the host switches it off."""
        for feed in self._feeds:
            if self.bench is not None and hasattr(feed, "poll_changes"):
                self.bench.play_untriggered(self._rtio.wall_mu, feed.poll_changes())

    def _take_pending_pictures(self, router: "SignalRouter") -> None:
        # The host may block until a frame arrives, and the timeline cannot advance while it does.
        ends = [
            trigger + router.exposure_mu
            for channel_index, channel in self._crate.channels.items()
            if channel is router.camera_ttl
            for trigger in self._rtio.list_queued_times(channel_index, data=1)
        ]
        if end_mu := max([*ends, router.exposure_end_mu or 0]):
            self._rtio.deliver(end_mu)

    def _read_eeprom(self, eeprom: KasliEEPROM, address: int) -> np.int32:
        """Block the CPU for one I2C read, which does not advance the cursor."""
        is_on_satellite = eeprom.busno >> 16 != 0
        self._rtio.wall_mu += SATELLITE_EEPROM_READ_MU if is_on_satellite else LOCAL_EEPROM_READ_MU
        return np.int32(EEPROM_WORD)

    def _await_no_edge(self, timeout_mu: int, channel: int) -> np.int64:
        self._rtio.wait_until(timeout_mu)
        return np.int64(-1)

    def _record_trace(self, trace: Trace) -> None:
        if self._recording is not None:
            self._recording.traces.append(trace)


def _has_no_return_type(function: Any) -> bool:
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return False
    annotation = function.__annotations__.get("return")
    return annotation is None or annotation is TNone
