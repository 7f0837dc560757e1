"""The controller's service in any mode: accept a Program, enforce the RF limits, and arm the cards."""

import hashlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.backend_registry import Backend, find_backend
from artiq_pca.backends.spectrum import slopes
from artiq_pca.backends.spectrum.port import select_card_settings
from artiq_pca.backends.spectrum.slopes import get_tone_index
from artiq_pca.jit import jit
from artiq_pca.lab import Lab
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.lab.setup import AodSetup
from artiq_pca.limits import MAX_PROGRAM_WORDS
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.realtime.curves import build_curve_points
from artiq_pca.rf.decoder import InstructionTable, decode_slots
from artiq_pca.rf.devices import Device
from artiq_pca.rf.program import END, HEADER_LENGTH, Words, split_words
from artiq_pca.rf.strobe import MAX_SLOTS, gate_slots
from artiq_pca.rf.waveform import TONE_CHANGE, Trace

LOW_HZ, HIGH_HZ, PEAK, POWER = range(4)
WITHIN_LIMITS, OUT_OF_BAND, PEAK_EXCEEDED, POWER_EXCEEDED, LEFT_ACTIVE = range(5)


class RfLimitValidator:
    """Enforces the band, peak and power limits of each axis of the single-AOD `lab`, for every caller.

    Unless `lit_at_rest` is set, each Program must also end with all tones off.
    """

    def __init__(self, lab: Lab, allows_held_tones: bool = False) -> None:
        self._allows_held_tones = allows_held_tones
        self._table_name = lab.aod.table_name
        self._limits = np.array(
            [
                (
                    1e6 * axis.band_min_mhz,
                    1e6 * axis.band_max_mhz,
                    min(axis.max_peak or 1.0, 1.0),
                    axis.max_power,
                )
                for axis in (lab.aod.rows, lab.aod.columns)
            ]
        )

    def check_segments(self, segments: Trace, row_tones: int, initial_amplitudes: Floats) -> Floats:
        """Check `segments` against the limits, and return each tone's final amplitude.

        `initial_amplitudes` has one entry per tone, starting with the `row_tones` row tones. Raises
        ValueError if a limit is violated.
        """
        amplitudes = initial_amplitudes.copy()
        violation, axis, value = _find_first_violation(segments, row_tones, amplitudes, self._limits)
        if violation == WITHIN_LIMITS or (violation == LEFT_ACTIVE and self._allows_held_tones):
            return amplitudes
        low_mhz, high_mhz, peak, power = self._limits[axis] / (1e6, 1e6, 1, 1)
        description = {
            OUT_OF_BAND: f"goes to {value / 1e6:g} MHz, outside the band of {low_mhz:g} to {high_mhz:g} MHz",
            PEAK_EXCEEDED: f"has a sum of amplitudes of {value:.4g}, above the limit of {peak:g}",
            POWER_EXCEEDED: f"has a power of {value:.4g}, above the limit of {power:g}",
            LEFT_ACTIVE: f"does not end dark: a tone stays at {value:.4g}",
        }[violation]
        if violation == LEFT_ACTIVE:
            hint = 'That needs traps.source = "aod" in'
        else:
            hint = "The limits are those of"
        raise ValueError(
            f"on {self._table_name}.{AXIS_NAMES[axis]}, the program {description}. "
            f"{hint} the controller's own --config."
        )


@jit
def _find_first_violation(
    segments: Trace, row_tones: int, amplitudes: Floats, limits: Floats
) -> tuple[int, int, float]:
    # Amplitudes are linear between groups and both sums are convex, so the maxima occur at groups.
    # Invariant: `peaks` and `powers` are each axis's sums over `amplitudes`.
    peaks = np.zeros(2)
    powers = np.zeros(2)
    for tone in range(len(amplitudes)):
        peaks[int(tone >= row_tones)] += amplitudes[tone]
        powers[int(tone >= row_tones)] += amplitudes[tone] ** 2
    for row in range(len(segments)):
        tone = get_tone_index(segments[row], row_tones)
        frequency = segments[row]["frequency_hz"]
        amplitude = abs(segments[row]["amplitude"])
        axis = int(tone >= row_tones)
        if not limits[axis, LOW_HZ] - 1 <= frequency <= limits[axis, HIGH_HZ] + 1:
            return OUT_OF_BAND, axis, frequency
        peaks[axis] += amplitude - amplitudes[tone]
        powers[axis] += amplitude**2 - amplitudes[tone] ** 2
        amplitudes[tone] = amplitude
        if row + 1 == len(segments) or segments[row + 1]["time_ns"] != segments[row]["time_ns"]:
            for axis in range(2):
                if peaks[axis] > limits[axis, PEAK] + 1e-8:
                    return PEAK_EXCEEDED, axis, peaks[axis]
                if powers[axis] > limits[axis, POWER] + 1e-8:
                    return POWER_EXCEEDED, axis, powers[axis]
    for tone in range(len(amplitudes)):
        if amplitudes[tone]:
            return LEFT_ACTIVE, int(tone >= row_tones), amplitudes[tone]
    return WITHIN_LIMITS, 0, 0.0


MAX_SEGMENTS = 2**22
EMPTY_PROGRAM = np.array([0] * HEADER_LENGTH + [END], np.int32)

logger = logging.getLogger(__name__)


class AwgHardware(Protocol):
    """One card, or the two cards of one AOD, in one mode."""

    def restart(self) -> None:
        """Disable the outputs immediately, and discard any armed or playing Program."""

    def find_error(self) -> str:
        """Return a description of the last Program's error, or "" if there was none."""

    def close(self) -> None:
        """Disable the outputs, and close the cards."""


class ExpandedProgram(NamedTuple):
    """One AOD's Program as expanded by `slopes`: the segments of each slot, and its duration in seconds.

    A Program that is not strobed has one slot.
    """

    slots: list[Trace]
    seconds: float

    @property
    def is_idle(self) -> bool:
        """Whether it changes no tone."""
        return not any(map(len, self.slots))

    def join_slots(self, tables: Ints) -> tuple[list[Trace], list[int]]:
        """Return the gated segments of each slot, and each output's tone count over all slots."""
        rows, columns = tables[:, slopes.PARAMETERS, slopes.TONES].tolist()
        period_ns = int(tables[0, slopes.PARAMETERS, slopes.STROBE_NS])
        tone_counts = [len(self.slots) * rows, len(self.slots) * columns]
        return gate_slots(self.slots, (rows, columns), period_ns), tone_counts


class ProgramExpander:
    """Expands Programs for `device` into waveform segments, in reusable buffers."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._curves = np.array(build_curve_points())
        self._units = slopes.get_device_units(device)
        self._buffers = [np.empty(2**15, TONE_CHANGE) for _ in range(MAX_SLOTS)]

    def expand_program(self, words: Words, tables: Ints) -> ExpandedProgram:
        """Expand one AOD's `words`. The result is valid until the next call.

        Raises ValueError if the Program is malformed or too long.
        """
        if tables[0, slopes.PARAMETERS, slopes.STROBE_NS]:
            max_slots = MAX_SLOTS
        else:
            max_slots = 1
        tone_count = int(
            tables[0, slopes.PARAMETERS, slopes.TONES] + tables[1, slopes.PARAMETERS, slopes.TONES]
        )
        slots: list[Trace] = []
        max_ticks = 0
        for slot, table in enumerate(decode_slots(words, tone_count)):
            length, ticks, last_word_index = self._expand_slot(slot, table, tables)
            if length == slopes.MALFORMED:
                raise ValueError(f"the program is malformed at word {last_word_index}.")
            if slot + 1 == max_slots and last_word_index + 1 < len(words):
                raise ValueError(
                    f"the program is malformed: it goes on after its end, at word {last_word_index + 1}."
                )
            slots.append(self._buffers[slot][:length])
            max_ticks = max(max_ticks, ticks)
        if (seconds := 1e-9 * self._device.tick_ns * max_ticks) > (max_seconds := self._device.longest_s):
            raise ValueError(f"the program lasts {seconds:g} s, and the limit is {max_seconds:g} s.")
        return ExpandedProgram(slots, float(seconds))

    def _expand_slot(self, slot: int, table: InstructionTable, tables: Ints) -> tuple[int, int, int]:
        arguments = (table.instructions, table.operands, tables, self._curves, self._units)
        while (result := slopes.expand_words(*arguments, self._buffers[slot]))[0] == slopes.BUFFER_FULL:
            if (capacity := len(self._buffers[slot])) >= MAX_SEGMENTS:
                raise ValueError(f"the program has more than {MAX_SEGMENTS} slopes. Use another planner.")
            self._buffers[slot] = np.empty(min(4 * capacity, MAX_SEGMENTS), TONE_CHANGE)
        return result


def select_awg_backend(lab: Lab) -> Backend:
    """Return the back end that a controller serves: that of `lab` if it has a service, otherwise DDS."""
    backend = find_backend(lab.rf.backend)
    if backend.import_submodule("service", optional=True):
        return backend
    return find_backend("spectrum")


class AodState:
    """The controller's state for `aod`, whose settings define its RF limits.

    `tables` are those of the latest run. `held_tones` is each tone's amplitude between Programs, row tones
    first.
    """

    def __init__(self, aod: AodSetup, device: Device) -> None:
        self.aod_index = aod.lab.aod_number
        self.limit_validator = RfLimitValidator(aod.lab, aod.needs_rf)
        self.expander = ProgramExpander(device)
        self.tables: Ints = np.zeros(slopes.TABLES_SHAPE, np.int64)
        self.held_tones: Floats = np.zeros(0)

    @property
    def tones(self) -> tuple[int, int]:
        """The numbers of row tones and column tones that its Programs may address."""
        rows, columns = map(int, self.tables[:, slopes.PARAMETERS, slopes.TONES])
        return rows, columns


class AwgService(ABC):
    """The AWGs of one to four AODs, which play one artiq-pca Program for each trigger.

    `limits` is the lab whose [aod] table is enforced for every caller, and `device` describes the
    capabilities of `hardware` for each AOD. A Program may leave tones active only if that lab's AOD generates
    its traps. They then continue, with continuous phase, until another Program changes them, `dark` is called
    or a card reports an error.
    """

    rpc_methods: tuple[str, ...] = ("configure", "load", "is_lit", "dark")
    backend: str  # the value of rf.backend that it serves

    def __init__(self, hardware: Sequence[AwgHardware], device: Device, limits: Lab) -> None:
        self._hardware = hardware
        self._device = device
        self._aods = [AodState(aod, device) for aod in limits.setup.aods]
        # Slot edges spread power beyond the band, so only the controller's configuration can allow them.
        self._allows_strobe = bool(limits.timing.strobe_mhz) and device.strobes and not limits.setup.needs_rf
        self._used_aods: list[AodState] = []  # in the order of a Program's parts
        self._tables_name = ""
        self._card_settings = select_card_settings(limits)

    def warm_up(self) -> None:
        """Run the hot loops once, so that numba does not compile them while atoms wait."""
        empty_rounds = [aod.expander.expand_program(EMPTY_PROGRAM, aod.tables) for aod in self._aods]
        self._prepare_uploads(empty_rounds)
        self._check_rf_limits(empty_rounds)

    def configure(self, tables: Ints, backend: str, card_settings: dict[str, Any] | None = None) -> str:
        """Store the tuning tables that Programs for `backend` refer to, and return a name for them.

        Active tones stay active if the tables are unchanged and no round was left unplayed. `card_settings`
        is the run's `select_card_settings`, which must equal the controller's.
        """
        if backend != self.backend:
            raise ValueError(
                f"the run has rf.backend = {backend!r}, but the controller serves {self.backend!r}. "
                "Start it with --config and the run's lab.toml."
            )
        if not self._tables_name:  # a controller has already warmed up, but an in-process device has not
            self.warm_up()
        tables_by_aod = _split_tables_by_aod(tables)
        used_aods = [self._find_aod_state(aod_tables) for aod_tables in tables_by_aod]
        self._check_card_settings(card_settings or {})
        name = hashlib.sha256(tables_by_aod.tobytes()).hexdigest()[:16]
        if self._has_held_tones():
            if name == self._tables_name:
                cause = self._find_hardware_errors()
            else:
                cause = "the new run has other frequencies or levels."
            if not cause:
                return name
            logger.warning("The tones that were lit go dark, because %s", cause)
        for aod, aod_tables in zip(used_aods, tables_by_aod, strict=True):
            aod.tables = aod_tables
        self._used_aods = used_aods
        self._tables_name = ""
        self.dark()
        self._tables_name = name
        return name

    def load(self, words: Ints, tables_name: str) -> tuple[float, float] | None:
        """Arm a Program for the next trigger, or return None if `configure` must be called first.

        Return its duration and the maximum delay that a card may add, both in seconds. A rejected Program
        leaves the tones unchanged.
        """
        if not self._tables_name or tables_name != self._tables_name:
            return None
        if error_message := self._find_hardware_errors():
            self.dark()
            raise RuntimeError(error_message)
        rounds = self._expand_rounds(words)
        if all(expanded.is_idle for expanded in rounds):
            return 0.0, 0.0
        prepared = self._prepare_uploads(rounds)
        final_amplitudes = self._check_rf_limits(rounds)
        try:
            delay_s = self._arm_cards(prepared)
        except BaseException:
            self.dark()
            raise
        for aod, amplitudes in zip(self._aods, final_amplitudes, strict=True):
            aod.held_tones = amplitudes
        return max(expanded.seconds for expanded in rounds), delay_s

    def is_lit(self, tables_name: str) -> bool:
        """Return whether tones left active with the tables `tables_name` still play. Has no side effects."""
        return (
            tables_name == self._tables_name and self._has_held_tones() and not self._find_hardware_errors()
        )

    def dark(self) -> None:
        """Disable every tone, and discard any armed or playing Program."""
        for aod in self._aods:
            aod.held_tones = np.zeros(sum(aod.tones))
        # Restart regardless of the reported state, which may be wrong (the queued command count, for
        # example). The stack ensures that one card's failure does not leave the others active.
        with ExitStack() as stack:
            for cards in self._hardware:
                stack.callback(cards.restart)

    def close(self) -> None:
        """Disable the outputs, and close the cards."""
        with ExitStack() as stack:
            for cards in self._hardware:
                stack.callback(cards.close)

    @abstractmethod
    def _prepare_uploads(self, rounds: list[ExpandedProgram]) -> Any:
        """Compute the data to upload from each AOD's round, or raise ValueError.

        It may round the segments in place, but must not access a card.
        """

    @abstractmethod
    def _arm_cards(self, prepared: Any) -> float:
        """Upload `prepared` to the cards, and return the maximum delay that they may add, in seconds."""

    def _check_card_settings(self, run_settings: dict[str, Any]) -> None:
        """Raise ValueError if `run_settings` differ from the controller's card settings."""
        for key, run_value in run_settings.items():
            if run_value != self._card_settings.get(key):
                raise ValueError(
                    f"the run has {key} = {run_value}, but the controller was started with "
                    f"{self._card_settings.get(key)}. Restart it with --config and the run's lab.toml."
                )

    def _has_held_tones(self) -> bool:
        return any(aod.held_tones.any() for aod in self._aods)

    def _find_hardware_errors(self) -> str:
        return " ".join(filter(None, (cards.find_error() for cards in self._hardware)))

    def _find_aod_state(self, tables: Ints) -> AodState:
        """Return the AOD that `tables` are for.

        Raises ValueError if the controller lacks that AOD, enough tones, or permission to strobe.
        """
        aod_index = int(tables[0, slopes.PARAMETERS, slopes.AOD])
        rows, columns = map(int, tables[:, slopes.PARAMETERS, slopes.TONES])
        available = self._device.tones
        if not (0 < rows <= available[0] and 0 < columns <= available[1]):
            raise ValueError(
                f"the run needs {rows} + {columns} tones, but the controller was started with "
                f"{available[0]} + {available[1]}. Give both the same [rf] tables."
            )
        if tables[0, slopes.PARAMETERS, slopes.STROBE_NS] and not self._allows_strobe:
            raise ValueError(
                "the run has timing.strobe_mhz, but the controller was not started for strobing. Start it "
                "with --config and the run's lab.toml."
            )
        for aod in self._aods:
            if aod.aod_index == aod_index:
                return aod
        raise ValueError(
            f"the run uses AOD {aod_index + 1}, but the controller was started with aod.count = "
            f"{len(self._aods)}. Start it with --config and the run's lab.toml."
        )

    def _expand_rounds(self, words: Any) -> list[ExpandedProgram]:
        """Return a round for each of the controller's AODs. Those that the run does not use are idle."""
        if not _is_array(words, np.int32, 1) or len(words) > MAX_PROGRAM_WORDS:
            raise TypeError(f"a Program is a flat int32 array of at most {MAX_PROGRAM_WORDS} words.")
        parts = dict(zip(self._used_aods, split_words(words, len(self._used_aods)), strict=False))
        if len(parts) < len(self._used_aods):
            raise ValueError(
                f"the program is malformed: it has no part for each of {len(self._used_aods)} AODs."
            )
        return [aod.expander.expand_program(parts.get(aod, EMPTY_PROGRAM), aod.tables) for aod in self._aods]

    def _check_rf_limits(self, rounds: list[ExpandedProgram]) -> list[Floats]:
        """Check `rounds` against the RF limits, and return each AOD's final amplitudes.

        Slots are checked separately, since they never overlap and a strobed AOD ends with all tones off.
        """
        return [
            [
                aod.limit_validator.check_segments(segments, aod.tones[0], aod.held_tones)
                for segments in expanded.slots
            ][-1]
            for aod, expanded in zip(self._aods, rounds, strict=True)
        ]


def _split_tables_by_aod(tables: Any) -> Ints:
    """Validate `tables` and return a copy indexed by [AOD, axis, plane, index].

    Raises TypeError or ValueError if they are invalid.
    """
    if not (
        _is_array(tables, np.int64, 3)
        and tables.shape[1:] == slopes.TABLES_SHAPE[1:]
        and len(tables) in range(2, 2 * MAX_AODS + 1, 2)
    ):
        raise TypeError("these are not tuning tables. Run the same version of artiq-pca on both sides.")
    parameters = tables[:, slopes.PARAMETERS]
    is_sorted = (np.diff(parameters[::2, slopes.AOD]) > 0).all()
    if (
        tables.min() < 0
        or tables.max() >= 2**32
        or parameters[:, slopes.GAIN_SHIFT].max() > 32
        or not is_sorted
    ):
        raise ValueError("the tuning tables hold a number that is out of range.")
    return tables.reshape(-1, *slopes.TABLES_SHAPE).copy()


def _is_array(value: Any, dtype: type, dimensions: int) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == dtype and value.ndim == dimensions
