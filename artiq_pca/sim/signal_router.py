"""Route the simulated crate's signals to a virtual lab: the TTLs, each AOD's two inputs and the camera
trigger.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from artiq_pca.array_types import Frame, Mask
from artiq_pca.backends.channels import RfToneState, Ttl
from artiq_pca.backends.crate import Crate
from artiq_pca.lab.tables import get_max_exposure_ms
from artiq_pca.rf.waveform import KEEP_PHASE, TONE_CHANGE, Trace
from artiq_pca.sim.virtual_lab import VirtualLab

MAX_PENDING_ROWS = 50_000


class SignalRouter:
    """Drive the virtual lab `world` from the crate's events. Times are on the RTIO timeline, in ns.

    Atoms load on the falling edge of the loading TTL or the loading zone's TTL. A camera trigger starts an
    exposure, during which atoms fluoresce while the imaging TTL is high; a trigger during an exposure is
    ignored. Each species has a separate imaging TTL. If both are high in one exposure, only the species
    illuminated for longer fluoresces.
    """

    def __init__(self, world: VirtualLab, crate: Crate, now_mu: int) -> None:
        self.world = world
        self.frame_listeners: list[Callable[[Frame], None]] = []
        self.trace_listeners: list[Callable[[Trace], None]] = []  # with times on the RTIO timeline
        self._crate = crate
        self._origin_mu = now_mu - round(1e9 * world.time_s)
        self._rows: list[tuple[Any, ...]] = []
        self._traces: list[Trace] = []
        self._ttl_listeners: list[tuple[Ttl, Callable[[int, bool], None]]] = []
        sequence = world.lab.sequence
        self.exposure_mu = round(1e6 * get_max_exposure_ms(world.lab))
        self._loading_since_mu = now_mu
        # By species: the time at which its light was switched on, and its total light in this exposure.
        self._light_since_mu: dict[int, int] = {}
        self._light_mu = {species.id: 0 for species in world.lab.setup.species}
        self.exposure_end_mu: int | None = None

        self._add_listener(crate.get_ttl(sequence.load_ttl), self._handle_loading_edge)
        for species in world.lab.setup.species:
            self._add_listener(
                crate.get_ttl(species.lab.sequence.image_ttl), partial(self._handle_light_edge, species.id)
            )
        self.camera_ttl = crate.get_ttl(sequence.camera_ttl)
        self._add_listener(self.camera_ttl, self._handle_camera_edge)
        if (zone := world.lab.loading_zone).is_enabled:
            self._add_listener(
                crate.get_ttl(zone.ttl),
                partial(self._handle_loading_edge, zone=zone.build_mask(world.lab.traps.shape)),
            )
        self._cabling = [crate.resolve_cables(aod.lab) for aod in world.lab.setup.aods]
        for aod, (axes, gain) in enumerate(self._cabling):
            for axis, outputs in enumerate(axes, 2 * aod):
                for tone, output in enumerate(outputs):
                    output.listener = partial(self._handle_tone_change, axis, tone, gain)
                    if output.state[1]:
                        output.listener(now_mu, output.state)

    def disconnect(self) -> None:
        """Stop listening to the crate."""
        for ttl, listener in self._ttl_listeners:
            ttl.listeners.remove(listener)
        for output in self._crate.list_outputs():
            output.listener = None

    def play(self, time: int, trace: Trace) -> None:
        """Queue `trace` for the AOD, with its time 0 at `time` on the timeline."""
        trace = trace.copy()
        trace["time_ns"] += time
        self._traces.append(trace)

    def play_on_trigger(self, ttl: str, source: Callable[[], Trace]) -> None:
        """Emulate an AWG: at each rising edge of `ttl`, play the trace that `source` returns."""
        self._add_listener(
            self._crate.get_ttl(ttl), lambda time, level: self.play(time, source()) if level else None
        )

    def play_untriggered(self, time: int, trace: Trace) -> None:
        """Queue an AWG's untriggered changes at `time`, or at the end of the pending traces if later."""
        if len(trace):
            self.play(max(time, self.get_rf_end_mu()), trace)

    def advance_time(self, time: int) -> None:
        """Process a finished exposure and excess pending rows, once all events up to `time` are delivered."""
        if self.exposure_end_mu is not None and self.exposure_end_mu <= time:
            self._finish_exposure(self.exposure_end_mu)
        if self.exposure_end_mu is None and len(self._rows) + sum(map(len, self._traces)) > MAX_PENDING_ROWS:
            self._flush_rows(time)

    def sync_lab(self, time: int) -> None:
        """Advance the lab to `time`, unless an exposure is in progress."""
        self.advance_time(time)
        if self.exposure_end_mu is None:
            self._flush_rows(time)
            self._wait_until(time)

    def has_active_tweezer(self) -> bool:
        """Return whether the crate's cards have an active tone on both axes of any AOD."""
        return any(all(any(output.state[1] for output in axis) for axis in axes) for axes, _ in self._cabling)

    def get_rf_end_mu(self) -> int:
        """Return the end time of the last pending trace, or 0 if there is none."""
        return max((int(trace["time_ns"][-1]) for trace in self._traces if len(trace)), default=0)

    def _add_listener(self, ttl: Ttl, listener: Callable[[int, bool], None]) -> None:
        ttl.listeners.append(listener)
        self._ttl_listeners.append((ttl, listener))

    def _handle_tone_change(self, axis: int, tone: int, gain: float, time: int, state: RfToneState) -> None:
        self._rows.append(
            (time, axis, tone, state[0], gain * state[1], state[2], gain * state[3], KEEP_PHASE)
        )

    def _handle_loading_edge(self, time: int, level: bool, zone: Mask | None = None) -> None:
        self.advance_time(time)
        if level:
            self._loading_since_mu = time
        else:
            self._flush_rows(time)
            self._wait_until(self._loading_since_mu)
            self.world.load(1e-9 * max(0, time - self._lab_mu()), zone)

    def _handle_light_edge(self, species: int, time: int, level: bool) -> None:
        self.advance_time(time)
        self._accumulate_light(time)
        if level:
            self._light_since_mu[species] = time
        else:
            self._light_since_mu.pop(species, None)

    def _handle_camera_edge(self, time: int, level: bool) -> None:
        self.advance_time(time)
        if level and self.exposure_end_mu is None:
            self._accumulate_light(time)
            self._light_mu = dict.fromkeys(self._light_mu, 0)
            self.exposure_end_mu = time + self.exposure_mu

    def _accumulate_light(self, time: int) -> None:
        for species, since_mu in self._light_since_mu.items():
            self._light_mu[species] += time - since_mu
            self._light_since_mu[species] = time

    def _finish_exposure(self, end_mu: int) -> None:
        self._accumulate_light(end_mu)
        self.exposure_end_mu = None
        self._flush_rows(end_mu - self.exposure_mu // 2)  # the frame shows the tweezers at mid-exposure
        species, light_mu = max(self._light_mu.items(), key=lambda item: item[1])
        self._wait_until(end_mu - light_mu)
        frame = self.world.expose(1e-9 * light_mu, readout_s=0.0, species=species)
        for listener in self.frame_listeners:
            listener(frame)

    def _lab_mu(self) -> int:
        return self._origin_mu + round(1e9 * self.world.time_s)

    def _wait_until(self, time: int) -> None:
        if time > self._lab_mu():
            self.world.wait(1e-9 * (time - self._lab_mu()))

    def _flush_rows(self, time: int) -> None:
        self._crate.complete_transfers(time)
        if not (self._rows or self._traces):
            return
        rows = np.concatenate([np.array(self._rows, TONE_CHANGE), *self._traces])
        rows = rows[np.argsort(rows["time_ns"], kind="stable")]
        due, later = np.split(rows, [np.searchsorted(rows["time_ns"], time, "right")])
        self._rows = []
        self._traces = [later] if len(later) else []
        if len(due):
            for listener in self.trace_listeners:
                listener(due.copy())
            due["time_ns"] -= min(self._lab_mu(), due["time_ns"][0])
            self.world.hear(due)
