"""The compiler's description of an RF source. Each back end's ``costs`` module provides one."""

import math
from dataclasses import dataclass

from artiq_pca.backend_registry import find_backend
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.rf.program import TICK_NS

# Eight linear amplitude segments keep a ramp's depth within 3.2 % of linear.
RAMP_SLOPES = 8


@dataclass(frozen=True, kw_only=True)
class Device:
    """The RF source of one AOD. A step is one write for each tone that changes, and then one commit."""

    tones: tuple[int, int]
    parts: str  # the required hardware, for `artiq-pca check`
    caveats: tuple[str, ...] = ()  # warnings about these settings, for `artiq-pca check`
    longest_s: float = math.inf  # the maximum duration of a Program
    # The longest plan for a card that shares no reference clock with the lab's first card.
    max_unsynchronised_s: float = math.inf
    most_aods: int = 1  # for how many values of `lab.aod_number` the back end has outputs
    stays_lit: bool = False  # for a device with slopes: whether tones stay active after a Program ends
    strobes: bool = False  # whether it can switch tones on and off as often as timing.strobe_mhz needs
    # Frequency is offset + word * hz_per_word, and can reach `reach_hz` either side of the offset.
    hz_per_word: float = 0.5
    offsets_hz: tuple[float, float] = (0.0, 0.0)
    reach_hz: float = 1e9
    full_scale: int = 0xFFFF
    # Whether an axis's tones are summed before one DAC, which clips at a sum of 1.
    shares_dac: bool = True
    # If not 0, tones follow straight slopes between steps, and a depth ramp is this many of them.
    slopes: int = 0
    restores_phases: bool = True
    # Whether writes act at the commit, rather than at once.
    latches: bool = False
    tones_per_card: int = 512

    # Durations on the timeline. A tune or a hardware ramp takes effect `*_delay_ticks` after its start.
    tick_ns: float = TICK_NS
    write_ticks: int = 0
    commit_ticks: int = 0
    tune_ticks: int = 0
    tune_delay_ticks: int = 0
    glide_ticks: int = 0
    glide_delay_ticks: int = 0

    # Maximum RTIO event counts. A device with its own queue counts commands: (ns per command, depth).
    queue: tuple[float, int] | None = None
    ramp_write_events: int = 0
    sweep_write_events: int = 0
    select_events: int = 0  # to switch from one tone of a card to another
    card_events: int = 0  # to commit one card
    tune_events: int = 0
    phased_tune_events: int = 0
    glide_events: int = 0  # 0 if there is no ramp generator
    # The player's own arithmetic, in events' worth of CPU time, where the events above do not cover it.
    word_events: int = 0  # to decode one word of a Program
    step_events: int = 0  # to compute one step

    @property
    def driven_by_core(self) -> bool:
        """Whether each step is RTIO events, so that the tones stay as they are if the kernel stops."""
        return not self.slopes

    @property
    def holds_tones(self) -> bool:
        """Whether a Program may leave tones active, as a chain requires."""
        return self.driven_by_core or self.stays_lit


def describe_device(lab: Lab) -> Device:
    """Return the RF source that ``rf.backend`` of `lab` selects."""
    return find_backend(lab.rf.backend).import_submodule("costs").describe(lab)


def require_aods(lab: Lab) -> None:
    """Raise `Unplayable` unless the back end has outputs for every AOD of `lab`."""
    required_aods = lab.aod_number + lab.aod.count
    if required_aods > 1 and required_aods > (max_aods := describe_device(lab.setup.aods[0].lab).most_aods):
        raise Unplayable(
            f"The lab has {required_aods} AODs, but the {lab.rf.backend} back end "
            f"has outputs for {max_aods}. "
            "Lower aod.count, or use another back end."
        )
