"""Convert a Program into timed writes to a port, on the core device or as plain Python.

The player is written in ARTIQ's kernel subset. Every product fits 32 bits, and it uses neither rounding nor
floats, so host Python and the compiled kernel produce the same words. The core's CPU computes a step between
two events, so the inner loop avoids division, and list indexing, which is bounds-checked and slow there.
"""

from typing import TYPE_CHECKING, Any, Protocol

from artiq_pca.realtime.artiq_names import INLINE, Int32, Words, portable
from artiq_pca.realtime.curves import (
    FRACTION_BITS,
    FULL_SCALE,
    build_curve_points,
    interpolate_curve,
    scale_span,
)
from artiq_pca.rf.program import (
    ACTIVE,
    ALSO,
    END,
    FIELD_SHIFT,
    FLAG_SHIFT,
    HARDWARE_RAMP,
    HEADER_LENGTH,
    MAX_STEPS,
    NEW_FREQUENCY,
    OP_MASK,
    PHASE_MASK,
    PHASE_SHIFT,
    PHASED,
    RAMP_CURVE,
    RAMP_DOWN,
    RAMP_TICKS,
    SITE_TICKS,
    SITES_SHIFT,
    SWEEP,
    SWEEP_CURVE,
    TONE_MASK,
    TONE_SHIFT,
    TUNE,
    WAIT,
    WAIT_SHIFT,
    Program,
)

if TYPE_CHECKING:
    from artiq_pca.rf.tuning import AxisTuning, Tuning

KEEP_PHASE = -1
UNLIMITED_TICKS = 2**31 - 1  # more ticks than any ramp or sweep takes


class Port(Protocol):
    """The interface that a back end implements. Each call advances the timeline as its `Device` specifies."""

    # For each tone of a Program, the handle that is passed to the port's methods as `tone`.
    tones: list[Any]

    def init(self) -> None:
        """Initialise the device with its outputs off."""

    def resume(self) -> bool:
        """Resume after an earlier `init`, in another kernel or after a reset.

        Return False if `init` must be repeated.
        """

    def tune(self, tone: Any, frequency: int, amplitude: int, phase: int) -> None:
        """Set one tone discontinuously. `phase` is its phase at time 0 in 2**-16 turns, or KEEP_PHASE."""

    def write(self, tone: Any, frequency: int, amplitude: int) -> None:
        """Update one tone with continuous phase, immediately or at the next commit."""

    def commit(self, delay_ticks: int) -> None:
        """End a step, and then advance the timeline by `delay_ticks`."""

    def glide(self, tone: Any, start: int, end: int, amplitude: int, ticks: int) -> None:
        """Sweep one tone with the device's ramp generator. Called only if the `Device` has one."""

    def rest(self, ticks: int) -> None:
        """Advance the timeline by `ticks`."""

    def dark(self) -> None:
        """Disable every tone, even after an interrupted operation."""


class _Axis:
    kernel_invariants = {"gains", "lowest_word", "gain_shift"}

    def __init__(self, tuning: "AxisTuning") -> None:
        self.gains = tuning.gains.tolist()
        self.lowest_word = tuning.lowest_word
        self.gain_shift = tuning.gain_shift

    @portable(flags=INLINE)
    def get_gain(self, frequency: Int32) -> Int32:
        return self.gains[(frequency - self.lowest_word) >> self.gain_shift]


class _ToneState:
    """The state of one tone: its static frequency, or the start and span of its current sweep."""

    kernel_invariants = {"tone", "axis"}

    def __init__(self, tone: Any, axis: _Axis) -> None:
        self.tone = tone
        self.axis = axis
        self.frequency = axis.lowest_word
        self.gain = 0
        self.span = 0


class _StepProfile:
    """The current ramp or sweep of `count` tones. Each step takes `busy` ticks, followed by a delay.

    The delay and the fraction increment are integer quotients. Each is increased by one whenever its
    accumulated remainder reaches `steps`.
    """

    def __init__(self) -> None:
        self.op = self.curve = self.count = self.steps = self.ticks = self.busy = 0
        self.delay = self.delay_remainder = self.delay_accumulator = 0
        self.stride = self.stride_remainder = self.fraction = self.fraction_accumulator = 0
        # The delay that `Player.play_steps` left to its caller on an early return, or -1 if it completed.
        self.pause = -1


class Player:
    """Plays the Programs of one AOD on a `Port`.

    Call `init`, `play` and `dark` with the slack of `core.break_realtime()`; `play` may consume all of it.
    `read_header`, `play_tune`, `prepare_steps` and `play_steps` are the stages of `play`, which
    `MultiAodPlayer` interleaves.
    """

    kernel_invariants = {
        "port",
        "curves",
        "tone_states",
        "moving",
        "flattened",
        "phased_flag",
        "centring",
        "write_ticks",
        "commit_ticks",
        "tune_ticks",
        "hardware_ramp_ticks",
    }

    def __init__(self, tuning: "Tuning", port: Port) -> None:
        device = tuning.device
        axes = [_Axis(axis) for axis in tuning.axes]
        self.port = port
        self.curves = build_curve_points()
        self.tone_states = [
            _ToneState(tone, axes[axis]) for tone, (axis, _) in zip(port.tones, tuning.tone_places())
        ]
        self.moving = list(self.tone_states)  # the tones of the current ramp or sweep come first
        self.flattened = any(len(axis.gains) > 1 for axis in axes)
        self.phased_flag = PHASED if device.restores_phases else 0
        # Each step holds the value at its centre, so a stepped ramp neither leads nor lags the ideal one.
        self.centring = 0 if device.slopes else 1
        self.write_ticks = device.write_ticks
        self.commit_ticks = device.commit_ticks
        self.tune_ticks = device.tune_ticks
        self.hardware_ramp_ticks = device.glide_ticks
        self.ramp_ticks = self.site_ticks = self.sweep_curve = self.ramp_curve = 0
        self.step_profile = _StepProfile()

    def load(self, program: Program) -> Words:
        """Return the words to pass to `play`. Runs on the host, in the round's RPC."""
        return program.words

    @portable
    def init(self) -> None:
        """Initialise the device with its outputs off."""
        self.port.init()

    @portable
    def resume(self) -> bool:
        """Resume after an earlier `init`. Return False if `init` must be repeated."""
        return self.port.resume()

    @portable
    def dark(self) -> None:
        """Disable every tone."""
        self.port.dark()

    @portable
    def play(self, words: Words) -> None:
        """Play a Program from the timeline cursor, and leave the cursor at its end."""
        # Invariant: `head` is the word at `index`, and starts an instruction.
        index = self.read_header(words, 0)
        head = int(words[index])
        while head != END:
            op = head & OP_MASK
            if op == WAIT:
                self.port.rest(head >> WAIT_SHIFT)
                index += 1
            elif op == TUNE:
                index = self.play_tune(words, index, head)
            else:
                index = self.prepare_steps(words, index, head)
                self.play_steps(UNLIMITED_TICKS)
            head = int(words[index])

    @portable(flags=INLINE)
    def read_header(self, words: Words, start: Int32) -> Int32:
        """Read the header at `start`, and return the index of the first instruction."""
        self.ramp_ticks = int(words[start + RAMP_TICKS])
        self.site_ticks = int(words[start + SITE_TICKS])
        self.sweep_curve = int(words[start + SWEEP_CURVE])
        self.ramp_curve = int(words[start + RAMP_CURVE])
        self.step_profile.pause = -1
        return start + HEADER_LENGTH

    @portable(flags=INLINE)
    def play_tune(self, words: Words, index: Int32, head: Int32) -> Int32:
        """Play the TUNE `head`, which is the word at `index`. Return the index of the next instruction."""
        state = self._advance_tone_state(head)
        if head & NEW_FREQUENCY != 0:
            index += 1
            state.frequency = int(words[index])
            state.gain = state.axis.get_gain(state.frequency)
        if head & self.phased_flag != 0:
            phase = head >> PHASE_SHIFT & PHASE_MASK
        else:
            phase = KEEP_PHASE
        self.port.tune(state.tone, state.frequency, state.gain if head & ACTIVE != 0 else 0, phase)
        return index + 1

    @portable(flags=INLINE)
    def prepare_steps(self, words: Words, index: Int32, head: Int32) -> Int32:
        """Prepare the ramp or sweep `head` for `play_steps`. Return the index of the next instruction."""
        op = head & OP_MASK
        is_sweep = op >= SWEEP
        index += 1
        ticks = self.ramp_ticks + (head >> FLAG_SHIFT & 1)
        if is_sweep and head >> FLAG_SHIFT & 1 != 0:
            ticks = (head >> SITES_SHIFT) * self.site_ticks
        elif is_sweep:
            ticks = int(words[index])
            index += 1
        # Invariant: `word` addresses the next tone, and `index` is the position after it.
        word = head
        count = 0
        while True:
            state = self._advance_tone_state(word)
            self.moving[count] = state
            count += 1
            if is_sweep:
                state.span = int(words[index]) - state.frequency
                index += 1
            word = int(words[index])
            if word & OP_MASK != ALSO:
                break
            index += 1
        profile = self.step_profile
        profile.op = op
        profile.ticks = ticks
        if op != HARDWARE_RAMP:
            steps = head >> FIELD_SHIFT & MAX_STEPS
            period = ticks // steps
            stride = FULL_SCALE // steps
            fraction = (stride >> 1) * self.centring
            profile.curve = self.sweep_curve if is_sweep else self.ramp_curve
            profile.count = count
            profile.steps = steps
            profile.busy = count * self.write_ticks + self.commit_ticks
            profile.delay = period - profile.busy
            profile.delay_remainder = ticks - period * steps
            profile.delay_accumulator = 0
            profile.stride = stride
            profile.stride_remainder = FULL_SCALE - stride * steps
            profile.fraction = fraction
            profile.fraction_accumulator = (FULL_SCALE >> 1) * self.centring - fraction * steps
        return index

    @portable(flags=INLINE)
    def _advance_tone_state(self, word: Int32):  # type: ignore[no-untyped-def]  # ARTIQ has no annotation for an object
        """Return the state of the tone that `word` addresses, advanced to the end of its last sweep."""
        state = self.tone_states[word >> TONE_SHIFT & TONE_MASK]
        state.frequency += state.span
        state.span = 0
        if self.flattened:
            state.gain = state.axis.get_gain(state.frequency)
        return state

    @portable(flags=INLINE)
    def play_steps(self, max_ticks: Int32) -> Int32:
        """Continue the current ramp or sweep, up to its last step that is due within `max_ticks` ticks.

        Return the ticks from the start of this call until the next event is due. In total, each tone is
        written steps + 1 times, with exactly the instruction's ticks between its first and last write.
        """
        port = self.port
        profile = self.step_profile
        op = profile.op
        first_state = self.moving[0]
        if op == HARDWARE_RAMP:
            port.glide(
                first_state.tone,
                first_state.frequency,
                first_state.frequency + first_state.span,
                first_state.gain,
                profile.ticks,
            )
            return profile.ticks + self.hardware_ramp_ticks
        # As locals, these stay in registers across the writes.
        curve = profile.curve
        count = profile.count
        steps = profile.steps
        fraction = profile.fraction
        fraction_accumulator = profile.fraction_accumulator
        delay_accumulator = profile.delay_accumulator
        min_delay = profile.delay
        delay_remainder = profile.delay_remainder
        stride = profile.stride
        stride_remainder = profile.stride_remainder
        # Invariant: the step to `fraction` is due, `elapsed_ticks` ticks after this call began.
        elapsed_ticks = 0
        while True:
            value = interpolate_curve(
                self.curves, curve, FULL_SCALE - fraction if op == RAMP_DOWN else fraction
            )
            state = first_state
            write_count = 0
            while True:
                if op == SWEEP:
                    frequency = state.frequency + scale_span(state.span, value)
                    if self.flattened:
                        amplitude = state.axis.get_gain(frequency)
                    else:
                        amplitude = state.gain
                else:
                    frequency = state.frequency
                    amplitude = state.gain * value >> FRACTION_BITS
                port.write(state.tone, frequency, amplitude)
                write_count += 1
                if write_count == count:
                    break
                state = self.moving[write_count]
            if fraction == FULL_SCALE:
                port.commit(0)
                profile.pause = -1
                return elapsed_ticks + profile.busy
            delay_ticks = min_delay
            delay_accumulator += delay_remainder
            if delay_accumulator >= steps:
                delay_accumulator -= steps
                delay_ticks += 1
            fraction += stride
            fraction_accumulator += stride_remainder
            if fraction_accumulator >= steps:
                fraction_accumulator -= steps
                fraction += 1
            if fraction > FULL_SCALE:
                fraction = FULL_SCALE
            elapsed_ticks += profile.busy + delay_ticks
            if elapsed_ticks > max_ticks:
                port.commit(0)
                profile.pause = delay_ticks
                profile.fraction = fraction
                profile.fraction_accumulator = fraction_accumulator
                profile.delay_accumulator = delay_accumulator
                break
            port.commit(delay_ticks)
        return elapsed_ticks
