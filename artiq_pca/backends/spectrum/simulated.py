"""The Spectrum AWG of the virtual lab: the real service and the real `spcm` on a mock driver."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from artiq_pca.array_types import Floats, Ints
from artiq_pca.backends.spectrum.awg_service import select_awg_backend
from artiq_pca.backends.spectrum.mock_dds_card import DDS20, DDS50, CardToneChange, MockDdsCard
from artiq_pca.backends.spectrum.mock_driver import load_mock_spcm, select_output_count
from artiq_pca.backends.spectrum.service import SpectrumService
from artiq_pca.lab import Lab
from artiq_pca.rf.waveform import KEEP_PHASE, TONE_CHANGE, Trace
from artiq_pca.rpc.remote import Remote

EMPTY_TRACE: Trace = np.zeros(0, TONE_CHANGE)


def to_float_table(trace: Trace) -> Floats:
    """Return the fields of `trace` as columns, in time order. sipyco cannot send a structured array."""
    return structured_to_unstructured(trace[np.argsort(trace["time_ns"], kind="stable")], float)


def find_active_tones(*traces: Trace) -> Trace:
    """Return the last row of each tone that the consecutive `traces` leave active, with time 0."""
    reversed_rows = np.concatenate(traces)[::-1]
    last_rows = reversed_rows[np.unique(_compute_tone_keys(reversed_rows), return_index=True)[1]]
    last_rows["time_ns"] = 0
    last_rows["phase_deg"] = KEEP_PHASE
    return last_rows[last_rows["amplitude"] != 0]


def _compute_tone_keys(trace: Trace) -> Ints:
    return trace["axis"].astype(np.int64) << 32 | trace["tone"]


class SimulatedSpectrumService(SpectrumService):
    """The service of ``aqctl_pca_spectrum --simulation``: 23-core cards, or 50-core for a wider comb."""

    rpc_methods = (*SpectrumService.rpc_methods, "feed_trigger", "feed_lit")

    def __init__(self, limits: Lab, ch1_cores: Sequence[int] = ()) -> None:
        spcm, driver = load_mock_spcm()
        settings = limits.rf.spectrum
        if max(settings.tones) <= DDS20.channel_masks[0][0].bit_count():
            firmware = DDS20
        else:
            firmware = DDS50
        card_count = settings.cards * limits.aod.count
        make_card = partial(
            MockDdsCard, firmware=firmware, outputs=select_output_count(2, settings.full_scale_mv)
        )
        cards = dict(driver.add_card(make_card) for _ in range(card_count))
        super().__init__(spcm, limits, list(cards), ch1_cores)
        self.models = list(cards.values())
        for model in self.models:
            model.commands_per_s = 1e6 * settings.commands_per_us

    def feed_trigger(self) -> Floats:
        """Trigger each card, and return the RF as the columns of a Trace. Simulation only."""
        return self._collect_tone_changes(MockDdsCard.trigger)

    def feed_lit(self) -> Floats:
        """Return the active tones as the columns of a Trace. Simulation only."""
        return self._collect_tone_changes(MockDdsCard.list_active_tones)

    def _collect_tone_changes(self, get_changes: Callable[[MockDdsCard], list[CardToneChange]]) -> Floats:
        rows = []
        outputs = self._settings.get_outputs()
        for model_index, model in enumerate(self.models):
            aod_offset, card = divmod(model_index, self._settings.cards)
            rows += [
                (
                    round(1e9 * seconds),
                    2 * self._aods[aod_offset].aod_index + outputs.index((card, channel)),
                    *state,
                )
                for seconds, channel, *state in get_changes(model)
            ]
        return to_float_table(np.array(rows, TONE_CHANGE))


def make_service(lab: Lab, ch1_cores: Sequence[int] = ()) -> SimulatedSpectrumService:
    """Create the service for simulated cards, with the RF limits of `lab`."""
    return SimulatedSpectrumService(lab, ch1_cores)


class SimulatedSpectrum:
    """A simulated service as a local device of device_db.py. Each run sets its mode and its limits."""

    def __init__(self, dmgr: Any = None) -> None:
        self._service: Any = None
        self._settings: dict[str, Any] = {}

    def use_lab(self, lab: Lab) -> None:
        """Act as a controller started with `lab` as its --config. Do nothing if `lab` is unchanged."""
        settings = lab.to_dict() | {"AOD": lab.aod_number}
        if self._service is None or settings != self._settings:
            self.close()
            self._service = select_awg_backend(lab).import_submodule("simulated").make_service(lab)
            self._settings = settings

    def configure(self, tables: Ints, backend: str, card_settings: dict[str, Any] | None = None) -> str:
        """Forward to `AwgService.configure`."""
        return self._service.configure(tables, backend, card_settings)

    def load(self, words: Ints, tables_name: str) -> tuple[float, float] | None:
        """Forward to `AwgService.load`."""
        return self._service and self._service.load(words, tables_name)

    def is_lit(self, tables_name: str) -> bool:
        """Forward to `AwgService.is_lit`."""
        return bool(self._service and self._service.is_lit(tables_name))

    def dark(self) -> None:
        """Forward to `AwgService.dark`."""
        if self._service:
            self._service.dark()

    def feed_trigger(self) -> Floats:
        """Forward to `SimulatedSpectrumService.feed_trigger`."""
        if self._service:
            return self._service.feed_trigger()
        return to_float_table(EMPTY_TRACE)

    def feed_lit(self) -> Floats:
        """Forward to `SimulatedSpectrumService.feed_lit`."""
        if self._service:
            return self._service.feed_lit()
        return to_float_table(EMPTY_TRACE)

    def close(self) -> None:
        """Close the simulated cards."""
        if self._service:
            self._service.close()
        self._service = None


class SpectrumTriggerFeed:
    """The simulated core's trigger connection to the AWG, which returns the RF after each rising edge."""

    def __init__(self, dmgr: Any, lab: Lab) -> None:
        self.ttl = lab.rf.spectrum.trigger_ttl
        self._remote = Remote(dmgr, lab.rf.spectrum.device)
        self._holds_tones = lab.setup.needs_rf
        self._active_tones = EMPTY_TRACE  # as last reported to the listener

    def __call__(self) -> Trace:
        """Trigger the AWG, and return the RF with times relative to the edge."""
        trace = self._request_trace("feed_trigger")
        if self._holds_tones:
            self._active_tones = find_active_tones(self._active_tones, trace)
        return trace

    def poll_changes(self) -> Trace:
        """Return untriggered changes at time 0: tones that went off, or that an earlier run left active."""
        if not self._holds_tones:
            return self._active_tones
        previous_tones = self._active_tones
        self._active_tones = self._request_trace("feed_lit")
        disabled_tones = previous_tones[
            ~np.isin(_compute_tone_keys(previous_tones), _compute_tone_keys(self._active_tones))
        ]
        disabled_tones["amplitude"] = 0
        return np.concatenate(
            [
                disabled_tones,
                self._active_tones[
                    ~np.isin(_compute_tone_keys(self._active_tones), _compute_tone_keys(previous_tones))
                ],
            ]
        )

    def close(self) -> None:
        """Close the connection. The next edge reconnects."""
        self._remote.close()

    def _request_trace(self, method: str) -> Trace:
        table = self._remote.call_simulated(method)  # None if the controller is unreachable
        if table is None:
            return EMPTY_TRACE
        return unstructured_to_structured(table, TONE_CHANGE)
