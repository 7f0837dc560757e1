"""Run the player as plain Python, with a port that records the RF at the AOD's input as a `Trace`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.lab import Lab
from artiq_pca.realtime.multi_aod_player import MultiAodPlayer
from artiq_pca.realtime.player import KEEP_PHASE as KEEP_PHASE_WORD
from artiq_pca.realtime.player import Player
from artiq_pca.rf.devices import require_aods
from artiq_pca.rf.program import Words, split_words
from artiq_pca.rf.strobe import gate_slots, get_strobe_period_ns, split_slots
from artiq_pca.rf.tuning import PHASE_WORDS, Tuning
from artiq_pca.rf.waveform import KEEP_PHASE, TONE_CHANGE, Trace, compute_phase_deg, merge_traces


class EmbeddedRf:
    """Plays Programs as the lab's back end would, without ARTIQ.

    Of ``[timing]`` it uses only the strobe settings.
    """

    def __init__(self, lab: Lab) -> None:
        require_aods(lab)
        tunings = {aod.lab.aod_number: Tuning(aod.lab) for aod in lab.setup.aods}
        # Cards in the crate share one timeline. An external instrument has a separate one for each AOD.
        shares_timeline = len(tunings) > 1 and tunings[0].device.driven_by_core
        create_recorder = partial(_SharedRecorder, [0]) if shares_timeline else _Recorder
        self._recorders = [create_recorder(tuning, aod_index) for aod_index, tuning in tunings.items()]
        players = list(map(Player, tunings.values(), self._recorders))
        self._strobe_ns = get_strobe_period_ns(lab)
        self._tunings = list(tunings.values())
        self._players: Sequence[Player | MultiAodPlayer] = (
            [MultiAodPlayer(players)] if shares_timeline else players
        )

    def play(self, words: Words) -> Trace:
        """Return the RF of one Program, with times relative to its start.

        A tone that `words` does not address is unchanged.
        """
        if self._strobe_ns:
            parts = split_words(words, len(self._players))
            return merge_traces([self._play_strobed(aod, aod_words) for aod, aod_words in enumerate(parts)])
        for recorder in self._recorders:
            recorder.init()
        for player, aod_words in zip(self._players, split_words(words, len(self._players)), strict=True):
            player.play(aod_words.tolist())
        return merge_traces([recorder.build_trace() for recorder in self._recorders])

    def dark(self) -> Trace:
        """Return the RF trace that disables all tones immediately."""
        for recorder in self._recorders:
            recorder.init()
            recorder.dark()
        return merge_traces([recorder.build_trace() for recorder in self._recorders])

    def _play_strobed(self, aod: int, words: Words) -> Trace:
        recorder = self._recorders[aod]
        tuning = self._tunings[aod]
        slots = []
        for slot in split_slots(words):
            recorder.init()
            self._players[aod].play(slot.tolist())
            slots.append(recorder.build_trace())
        return merge_traces(gate_slots(slots, tuning.tones, self._strobe_ns))


def _compute_slopes(trace: Trace, column: str, rows: Ints, next_rows: Ints) -> Floats:
    values = trace[column]
    times_ns = trace["time_ns"]
    return 1e9 * (values[next_rows] - values[rows]) / (times_ns[next_rows] - times_ns[rows])


class _Recorder:
    """A port that tracks the device's time for the AOD at index `number`.

    It stores each tone change as four integers: tick, tone, frequency word and amplitude word.
    """

    def __init__(self, tuning: Tuning, aod_index: int) -> None:
        self._device = device = tuning.device
        self._first_axis = 2 * aod_index
        self._tone_outputs, self._tone_indices = np.array(tuning.tone_places()).T
        self._lowest_words = [axis.lowest_word for axis in tuning.axes]
        self.tones = list(range(sum(tuning.tones)))
        self._write_ticks = device.write_ticks
        self._commit_ticks = device.commit_ticks
        self.init()

    def init(self) -> None:
        self._now = 0
        self._changes: list[int] = []
        self._latches: list[int] = []  # the ticks at which the device applies earlier writes
        self._jumps: list[int] = []
        self._hardware_ramp_ends: list[int] = []
        self._phases: dict[int, int] = {}  # the phase word of each row that sets one

    def resume(self) -> bool:
        return True

    def tune(self, tone: int, frequency: int, amplitude: int, phase: int) -> None:
        row = self._latch_change(self._now + self._device.tune_delay_ticks, tone, frequency, amplitude)
        self._jumps.append(row)
        if phase != KEEP_PHASE_WORD:
            self._phases[row] = phase
        self._now += self._device.tune_ticks

    def write(self, tone: int, frequency: int, amplitude: int) -> None:
        self._changes += (self._now, tone, frequency, amplitude)
        self._now += self._write_ticks

    def commit(self, delay_ticks: int) -> None:
        self._latches.append(self._now)
        self._now += self._commit_ticks + delay_ticks

    def glide(self, tone: int, start: int, end: int, amplitude: int, ticks: int) -> None:
        begin = self._now + self._device.glide_delay_ticks
        self._latch_change(begin, tone, start, amplitude)
        self._hardware_ramp_ends.append(self._latch_change(begin + ticks, tone, end, amplitude))
        self._now += self._device.glide_ticks + ticks

    def rest(self, ticks: int) -> None:
        self._now += ticks

    def dark(self) -> None:
        for tone, output in enumerate(self._tone_outputs):
            self._jumps.append(self._latch_change(self._now, tone, self._lowest_words[output], 0))

    def build_trace(self) -> Trace:
        """Return all changes recorded since `init`."""
        device = self._device
        ticks, tones, frequencies, amplitudes = np.array(self._changes, np.int64).reshape(-1, 4).T
        if device.latches:
            latches = np.array(self._latches, np.int64)
            ticks = latches[np.searchsorted(latches, ticks)]
        trace = np.zeros(len(ticks), TONE_CHANGE)
        trace["time_ns"] = np.rint(ticks * device.tick_ns)
        outputs = self._tone_outputs[tones]
        trace["axis"] = self._first_axis + outputs
        trace["tone"] = self._tone_indices[tones]
        trace["frequency_hz"] = np.take(device.offsets_hz, outputs) + frequencies * device.hz_per_word
        trace["amplitude"] = amplitudes / device.full_scale
        phased_rows = np.array(list(self._phases), np.int64)
        turns = np.array(list(self._phases.values())) / PHASE_WORDS
        trace["phase_deg"] = KEEP_PHASE
        trace["phase_deg"][phased_rows] = compute_phase_deg(
            turns, trace["frequency_hz"][phased_rows], ticks[phased_rows], 1e-9 * device.tick_ns
        )

        # A row has a slope if its tone changes continuously up to its next row.
        is_continuous = np.full(len(trace), device.slopes > 0)
        is_continuous[self._jumps] = False
        is_continuous[self._hardware_ramp_ends] = True
        order = np.argsort(tones.astype(np.int16), kind="stable")
        rows = order[:-1]
        next_rows = order[1:]
        sloped = (
            (tones[rows] == tones[next_rows]) & is_continuous[next_rows] & (ticks[next_rows] > ticks[rows])
        )
        rows = rows[sloped]
        next_rows = next_rows[sloped]
        trace["frequency_slope_hz_per_s"][rows] = _compute_slopes(trace, "frequency_hz", rows, next_rows)
        trace["amplitude_slope_per_s"][rows] = _compute_slopes(trace, "amplitude", rows, next_rows)
        return trace

    def _latch_change(self, tick: int, tone: int, frequency: int, amplitude: int) -> int:
        self._changes += (tick, tone, frequency, amplitude)
        self._latches.append(tick)
        return len(self._changes) // 4 - 1


class _SharedRecorder(_Recorder):
    """A recorder on a timeline shared with others. `cursor[0]` holds the current tick."""

    def __init__(self, cursor: list[int], tuning: Tuning, aod_index: int) -> None:
        self._cursor = cursor
        super().__init__(tuning, aod_index)

    @property
    def _now(self) -> int:
        return self._cursor[0]

    @_now.setter
    def _now(self, tick: int) -> None:
        self._cursor[0] = tick
