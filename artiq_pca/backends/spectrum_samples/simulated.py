"""The sample-playing AWG of the virtual lab: the real service and the real `spcm` on a mock driver."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.backends.spectrum.mock_driver import load_mock_spcm, select_output_count
from artiq_pca.backends.spectrum.simulated import EMPTY_TRACE, find_active_tones, to_float_table
from artiq_pca.backends.spectrum_samples.mock_sequence_card import MockSequenceCard
from artiq_pca.backends.spectrum_samples.service import SamplesService, SampleUpload, get_card_aod_slices
from artiq_pca.backends.spectrum_samples.synthesis import Samples, Spans, compute_reference_samples
from artiq_pca.lab import Lab
from artiq_pca.rf.waveform import Trace

# Each segment is checked in this many windows of WINDOW samples, including both of its ends.
CHECK_WINDOW_COUNT = 4
WINDOW = 64
# In units of 1/32767 of full scale. Rounding and the cosine approximation contribute at most 8.
TOLERANCE = 16


class SimulatedSamplesService(SamplesService):
    """The service of ``aqctl_pca_spectrum --simulation`` for the spectrum-samples back end.

    Recovering every tone from a round's samples would take far longer than the round. The virtual lab
    therefore receives the intended tones, after the samples that the card played have been checked against
    them.
    """

    rpc_methods = (*SamplesService.rpc_methods, "feed_trigger", "feed_lit")

    def __init__(self, limits: Lab) -> None:
        spcm, driver = load_mock_spcm()
        output_count = select_output_count(
            limits.rf.spectrum_samples.outputs, limits.rf.spectrum.full_scale_mv
        )
        make_card = partial(MockSequenceCard, outputs=output_count)
        cards = dict(driver.add_card(make_card) for _ in get_card_aod_slices(limits))
        self.models = list(cards.values())
        self._pending_uploads: dict[int, SampleUpload] = {}
        self._active_tones: dict[int, Trace] = {}
        super().__init__(spcm, limits, list(cards))

    def feed_trigger(self) -> Floats:
        """Trigger each card, and return the RF as the columns of a Trace. Simulation only.

        A card that was looping starts with the worst-case latency of a real one.
        """
        traces = [EMPTY_TRACE]
        uploads = self._pending_uploads
        self._pending_uploads = {}
        for card, model in enumerate(self.models):
            latency_s = model.trigger_latency_s
            active_tones = self._get_active_tones(card)
            if (segments := model.trigger()) and card in uploads:
                sample_program = uploads[card].sample_program
                if sample_program.hold:
                    _check_samples([segments.pop()], sample_program.hold.spans)
                _check_samples(segments, sample_program.round.spans)
                trace = uploads[card].segments
                trace["time_ns"] = np.rint(trace["time_ns"] + 1e9 * latency_s)
                traces.append(trace)
                self._active_tones[card] = (
                    find_active_tones(active_tones, trace) if sample_program.hold else EMPTY_TRACE
                )
        return to_float_table(np.concatenate(traces))

    def feed_lit(self) -> Floats:
        """Return the active tones as the columns of a Trace. Simulation only."""
        return to_float_table(
            np.concatenate([self._get_active_tones(card) for card in range(len(self.models))])
        )

    def _get_active_tones(self, card: int) -> Trace:
        if self.models[card].is_off:
            return EMPTY_TRACE
        return self._active_tones.get(card, EMPTY_TRACE)

    def _arm_cards(self, prepared: tuple[list[SampleUpload], float]) -> float:
        self._pending_uploads = {upload.card: upload for upload in prepared[0]}
        return super()._arm_cards(prepared)


def make_service(lab: Lab, ch1_cores: Sequence[int] = ()) -> SimulatedSamplesService:
    """Create the service for simulated cards, with the RF limits of `lab`. `ch1_cores` is ignored."""
    return SimulatedSamplesService(lab)


def _check_samples(segments: list[Samples], spans: Spans) -> None:
    first_sample = 0
    for segment in segments:
        for start in np.linspace(0, len(segment) - WINDOW, CHECK_WINDOW_COUNT, dtype=int):
            error = segment[start : start + WINDOW] - compute_reference_samples(
                spans, first_sample + start, WINDOW, segment.shape[1]
            )
            if np.abs(error).max() > TOLERANCE:
                raise RuntimeError(
                    f"from sample {first_sample + start} on, the card did not play the round's tones."
                )
        first_sample += len(segment)
    if first_sample < spans["end"].max(initial=0):
        raise RuntimeError(f"the card stopped after {first_sample} samples, before the round's end.")
