"""Build the kernel object that plays a lab's Programs, interleaving the AODs' events in time order.

Each AOD has a separate clock, and the AOD whose next step is due first is played next. A step that becomes
due while another AOD is still writing is delayed by those few ticks, but later steps are on time again, and
steps are never reordered. Like the player, this is in ARTIQ's kernel subset.
"""

from collections.abc import Callable
from typing import Any

from artiq_pca.backend_registry import find_backend
from artiq_pca.lab import Lab
from artiq_pca.lab.rf_limits import require_rf_limits
from artiq_pca.realtime.artiq_names import INLINE, Int32, Words, portable
from artiq_pca.realtime.player import UNLIMITED_TICKS, Player
from artiq_pca.rf.devices import require_aods
from artiq_pca.rf.program import END, OP_MASK, TUNE, WAIT, WAIT_SHIFT, Program
from artiq_pca.rf.tuning import Tuning


class _ProgramCursor:
    """One AOD's position in a Program: the index of its next word, and the tick at which it is due."""

    kernel_invariants = {"player"}

    def __init__(self, player: Player) -> None:
        self.player = player
        self.word_index = self.due_tick = 0
        self.has_ended = False

    @portable(flags=INLINE)
    def play_next(self, words: Words, max_ticks: Int32) -> Int32:
        """Play one instruction, or the part of it that is due within `max_ticks` ticks.

        Return the number of ticks by which the timeline cursor advanced.
        """
        player = self.player
        if player.step_profile.pause < 0:
            head = int(words[self.word_index])
            op = head & OP_MASK
            if op == END:
                self.has_ended = True
                return 0
            if op == WAIT:
                self.word_index += 1
                self.due_tick += head >> WAIT_SHIFT
                return 0
            if op == TUNE:
                self.word_index = player.play_tune(words, self.word_index, head)
                self.due_tick += player.tune_ticks
                return player.tune_ticks
            self.word_index = player.prepare_steps(words, self.word_index, head)
        ticks = player.play_steps(max_ticks)
        self.due_tick += ticks
        pause = player.step_profile.pause
        if pause > 0:
            return ticks - pause
        return ticks


class MultiAodPlayer:
    """Implements the interface of `Player` for Programs of several AODs, with one of `players` for each."""

    kernel_invariants = {"cursors", "queue"}

    def __init__(self, players: list[Player]) -> None:
        self.cursors = [_ProgramCursor(player) for player in players]
        self.queue = list(self.cursors)

    def load(self, program: Program) -> Words:
        """Return the words to pass to `play`. Runs on the host, in the round's RPC."""
        return program.words

    @portable
    def init(self) -> None:
        """Initialise every device with its outputs off."""
        for cursor in self.cursors:
            cursor.player.init()

    @portable
    def resume(self) -> bool:
        """Resume after an earlier `init`. Return False if any device needs `init` again."""
        is_running = True
        for cursor in self.cursors:
            is_running = cursor.player.resume() and is_running
        return is_running

    @portable
    def dark(self) -> None:
        """Disable every tone of every AOD."""
        for cursor in self.cursors:
            cursor.player.dark()

    @portable
    def play(self, words: Words) -> None:
        """Play a Program from the timeline cursor, and leave the cursor at its end."""
        queue = self.queue
        active_count = len(queue)
        for aod_index in range(active_count):
            cursor = self.cursors[aod_index]
            cursor.word_index = cursor.player.read_header(words, int(words[aod_index]))
            cursor.due_tick = 0
            cursor.has_ended = False
            queue[aod_index] = cursor
        # Invariant: queue[:active_count] holds the unfinished AODs, sorted by due tick, and the timeline is
        # at the tick `now`. Ticks may wrap, so only their differences are compared.
        now = 0
        while active_count > 0:
            cursor = queue[0]
            ticks_until_due = cursor.due_tick - now
            if active_count > 1:
                max_ticks = queue[1].due_tick - cursor.due_tick
            else:
                max_ticks = UNLIMITED_TICKS
            if ticks_until_due > 0:
                cursor.player.port.rest(ticks_until_due)
                now += ticks_until_due
            elif ticks_until_due < 0:
                max_ticks = 0  # play one late step, then return to this AOD's schedule
            now += cursor.play_next(words, max_ticks)
            queue_index = 1
            while queue_index < active_count:
                other = queue[queue_index]
                if other.due_tick - cursor.due_tick >= 0 and not cursor.has_ended:
                    break
                queue[queue_index - 1] = other
                queue_index += 1
            queue[queue_index - 1] = cursor
            if cursor.has_ended:
                active_count -= 1


GetDevice = Callable[[str], Any]


def create_lab_player(lab: Lab, get_device: GetDevice, *, plays_rf: bool = True) -> Any:
    """Create a player with the kernels `init()`, `play(words)` and `dark()`, and the host method `load`.

    Call `load(program)` in the round's RPC, and pass the int32 array that it returns to `play`. Precede each
    kernel with `core.break_realtime()`, and follow `play` with it too. One player supports any ``[timing]``.
    In a later kernel, or after `core.reset()`, call `resume()`; if it returns False, call `init()` again.
    Each method covers every AOD of the lab.

    On real hardware, raises `InputError` unless `lab` defines its RF limits. A caller that only switches the
    outputs off passes ``plays_rf=False``.
    """
    player = _build_player(lab, get_device)
    if plays_rf and _is_hardware(get_device("core")):
        require_rf_limits(lab)
    return player


def _is_hardware(core: Any) -> bool:
    """Return False for the simulated core, and for a core with no host, which can only compile."""
    from artiq.coredevice.comm_kernel import CommKernelDummy

    return not hasattr(core, "attach") and type(core.comm) is not CommKernelDummy


def _build_player(lab: Lab, get_device: GetDevice) -> Any:
    require_aods(lab)
    make_player = find_backend(lab.rf.backend).import_submodule("port").make_player
    aod_labs = [aod.lab for aod in lab.setup.aods]
    tuning = Tuning(aod_labs[0])
    if len(aod_labs) == 1 or not tuning.device.driven_by_core:
        return make_player(lab, tuning, get_device)
    return MultiAodPlayer([make_player(aod_lab, Tuning(aod_lab), get_device) for aod_lab in aod_labs])
