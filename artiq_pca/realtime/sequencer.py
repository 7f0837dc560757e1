"""Kernel operations on the apparatus: load, image, play a Program, and switch the outputs off."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from artiq_pca.realtime.artiq_names import Int64, Int64List, Words, delay_mu, kernel, now_mu

if TYPE_CHECKING:
    from artiq_pca.imaging.detection_result import DetectionResult
    from artiq_pca.lab import Lab

# An inherited cursor that leads the RTIO counter by more than this (1 s) is reset instead of awaited.
STALE_CURSOR_MU = 1_000_000_000
# More than break_realtime() would add after a wait, so that the timeline does not depend on the CPU.
DRAIN_SLACK_MU = 300_000


class Sequences(Protocol):
    """The three kernel methods of user-defined sequences. Each is called with slack.

    A lab with a loading zone adds ``load_zone``, which loads that zone without affecting the other atoms. A
    lab with two species adds ``image_second``, the equivalent of `image` for the second species.
    """

    def load(self) -> None:
        """Fill the traps with a fresh, random load."""

    def image(self) -> None:
        """Trigger the camera once and illuminate the atoms. Leave the cursor at the end of the exposure."""

    def off(self) -> None:
        """Switch off any output that `load` or `image` may have left on."""


def to_mu(core: Any, milliseconds: float) -> np.int64:
    """Convert `milliseconds` to the machine units of `core`."""
    # Core.seconds_to_mu rounds down, which makes 20 ms one unit short.
    return np.int64(round(1e-3 * milliseconds / core.ref_period))


class TtlSequences:
    """The TTL sequences of ``[sequence]``: one pulse to load, and two to image and trigger the camera."""

    kernel_invariants = {
        *("core", "load_ttl", "image_ttl", "camera_ttl"),
        *("load_mu", "after_load_mu", "lead_mu", "exposure_mu", "gap_mu"),
    }

    def __init__(self, core: Any, lab: "Lab", get_device: Callable[[str], Any]) -> None:
        self.core = core
        sequence = lab.sequence
        self.load_ttl = get_device(sequence.load_ttl)
        self.image_ttl = get_device(sequence.image_ttl)
        self.camera_ttl = get_device(sequence.camera_ttl)
        self.load_mu = to_mu(core, sequence.load_ms)
        self.exposure_mu = to_mu(core, sequence.exposure_ms)
        # With one coarse cycle between edges, they stay in one RTIO lane and one TTL can have two roles.
        self.gap_mu = np.int64(core.ref_multiplier)
        self.after_load_mu = max(self.gap_mu, to_mu(core, sequence.after_load_ms))
        self.lead_mu = max(self.gap_mu, to_mu(core, sequence.camera_lead_ms))

    @kernel
    def load(self) -> None:
        """Pulse the loading TTL, and wait for the MOT to disperse."""
        self.load_ttl.pulse_mu(self.load_mu)
        delay_mu(self.after_load_mu)

    @kernel
    def image(self) -> None:
        """Trigger the camera, and pulse the imaging light once all sensor rows are exposing."""
        self.camera_ttl.on()
        delay_mu(self.lead_mu)
        self.image_ttl.pulse_mu(self.exposure_mu)
        delay_mu(self.gap_mu)
        self.camera_ttl.off()

    @kernel
    def off(self) -> None:
        """Set every TTL low."""
        self._set_base_ttls_low()

    @kernel
    def _set_base_ttls_low(self) -> None:
        self.load_ttl.off()
        delay_mu(self.gap_mu)
        self.image_ttl.off()
        delay_mu(self.gap_mu)
        self.camera_ttl.off()
        delay_mu(self.gap_mu)


class TtlZoneSequences(TtlSequences):
    """`TtlSequences` with the additional TTL of ``[loading_zone]``."""

    kernel_invariants = TtlSequences.kernel_invariants | {"zone_ttl", "zone_mu"}

    def __init__(self, core: Any, lab: "Lab", get_device: Callable[[str], Any]) -> None:
        super().__init__(core, lab, get_device)
        self.zone_ttl = get_device(lab.loading_zone.ttl)
        self.zone_mu = to_mu(core, lab.loading_zone.load_ms)

    @kernel
    def load_zone(self) -> None:
        """Pulse the zone's TTL, and wait for the MOT to disperse."""
        self.zone_ttl.pulse_mu(self.zone_mu)
        delay_mu(self.after_load_mu)

    @kernel
    def off(self) -> None:
        """Set every TTL low."""
        self._set_base_ttls_low()
        self.zone_ttl.off()
        delay_mu(self.gap_mu)


class NullSequences:
    """No-op sequences, for those that a kernel references but this run does not use."""

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def run_device_setup(self) -> None:
        """Do nothing: there is no fragment to set up."""

    @kernel
    def load(self) -> None:
        """Load nothing."""

    @kernel
    def load_zone(self) -> None:
        """Load nothing."""

    @kernel
    def image(self) -> None:
        """Take no image."""

    @kernel
    def image_second(self) -> None:
        """Take no image."""

    @kernel
    def expose(self, starts_mu: Int64List) -> None:
        """Do nothing: there is no second species."""

    @kernel
    def off(self) -> None:
        """Do nothing: no output is on."""


class NullComb:
    """No-op comb for traps that need no tones. It makes no RPC, so an idle kernel can use it."""

    kernel_invariants = {"core"}

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def enable_tones(self) -> None:
        """Do nothing: there are no tones to enable."""

    @kernel
    def check_source(self) -> None:
        """Do nothing: the traps do not depend on the RF source."""

    @kernel
    def record_init(self) -> None:
        """Do nothing: initialising the RF source does not affect the atoms."""

    @kernel
    def record_outputs_off(self) -> None:
        """Do nothing: disabling the RF outputs does not affect the atoms."""

    def check_outputs(self, detection_results: Sequence["DetectionResult"], target_site_count: int) -> None:
        """Do nothing: the traps do not depend on the RF source."""


class SecondExposure:
    """Exposes the second species of `lab`, using the kernels ``image`` and ``off`` of `sequences`.

    The camera exposes for the longer of the two species' times, so the shorter pulse is followed by a delay.
    """

    kernel_invariants = {"core", "sequences", "before_mu", "after_mu"}

    def __init__(self, core: Any, lab: "Lab", sequences: Any) -> None:
        self.core = core
        self.sequences = sequences
        first_ms, second_ms = (species.lab.sequence.exposure_ms for species in lab.setup.species)
        self.before_mu = to_mu(core, max(0.0, second_ms - first_ms) + lab.sequence.readout_ms)
        self.after_mu = to_mu(core, max(0.0, first_ms - second_ms))

    @kernel
    def expose(self, starts_mu: Int64List) -> None:
        """Expose the second species, and store the start time in `starts_mu[1]`.

        Call this at the end of the first species' imaging pulse.
        """
        delay_mu(self.before_mu)
        self.core.break_realtime()
        starts_mu[1] = now_mu()
        self.sequences.image()
        delay_mu(self.after_mu)

    @kernel
    def off(self) -> None:
        """Switch off any output that `expose` may have left on."""
        self.sequences.off()


class ScienceExposures:
    """Exposes a science image with its own `sequences`. `second` is as for `Sequencer`."""

    kernel_invariants = {"core", "sequences", "second"}

    def __init__(self, core: Any, sequences: Any, second: Any = None) -> None:
        self.core = core
        self.sequences = sequences
        self.second = NullSequences(core) if second is None else second

    @kernel
    def expose(self, starts_mu: Int64List) -> None:
        """Expose each species, and store the start time of the second in `starts_mu[1]`."""
        self.sequences.image()
        self.second.expose(starts_mu)

    @kernel
    def off(self) -> None:
        """Switch off any output that `expose` may have left on."""
        self.sequences.off()


class Sequencer:
    """Runs the steps of a shot. Each method first regains slack if necessary, so any may follow an RPC.

    `readout_ms` is the camera's readout time. The optional arguments are `zone`, with the kernel
    ``load_zone``; `second`, a `SecondExposure`; `comb`, with the methods of `NullComb`; and `science`, the
    `ScienceExposures` that replace `sequences` in science images.
    `exposure_starts_mu` holds the exposure start time of each species in the latest image.

    User-defined sequences may call ``core.reset()``, which discards queued events and may switch tones off.
    Queued events are therefore played before each call to them, and the RF source is checked before use.
    """

    kernel_invariants = {
        "core",
        "player",
        "sequences",
        "zone",
        "second",
        "comb",
        "readout_mu",
        "fragment",
        "may_reset",
        "science",
        "has_science",
    }

    def __init__(
        self,
        core: Any,
        player: Any,
        sequences: Sequences,
        readout_ms: float,
        zone: Any = None,
        second: Any = None,
        comb: Any = None,
        science: Any = None,
    ) -> None:
        self.core = core
        self.player = player
        self.sequences = sequences
        self.zone = NullSequences(core) if zone is None else zone
        self.second = NullSequences(core) if second is None else second
        self.comb: Any = NullComb(core) if comb is None else comb
        self.fragment: Any = sequences if hasattr(sequences, "run_device_setup") else NullSequences(core)
        self.has_science = science is not None
        self.science = science if self.has_science else NullSequences(core)
        self.may_reset = self.has_science or not isinstance(sequences, TtlSequences)
        self.readout_mu = to_mu(core, readout_ms)
        species_count = 2 if isinstance(second, SecondExposure) else 1
        self.exposure_starts_mu: Any = [np.int64(0)] * species_count

    @kernel
    def reset_stale_cursor(self) -> None:
        """Reset the core if the cursor is far ahead, as an idle kernel leaves it. Queued events are lost."""
        if now_mu() - self.core.get_rtio_counter_mu() > STALE_CURSOR_MU:
            self.core.reset()

    @kernel
    def init(self) -> None:
        """Initialise the RF device. Some need a reset first, so queued events are played before it."""
        self.core.wait_until_mu(now_mu())
        self.core.reset()
        self.player.init()
        self.comb.record_init()

    @kernel
    def load(self) -> Int64:
        """Restore a chain's comb, load the traps, and return the start time."""
        self.core.break_realtime()
        start_mu = now_mu()
        if self.may_reset:
            self._drain_events()
            self.fragment.run_device_setup()
            self._restore_source()
        self.comb.enable_tones()
        if self.may_reset:
            self._drain_events()
        self.sequences.load()
        return start_mu

    @kernel
    def load_zone(self) -> None:
        """Load the loading zone, while the other traps keep their atoms."""
        self._drain_events()
        self.zone.load_zone()

    @kernel
    def take_image(self, is_science: bool = False) -> Int64:
        """Expose each species, block until the last frame is due, and return the start time."""
        self._drain_events()
        start_mu = now_mu()
        self.exposure_starts_mu[0] = start_mu
        if is_science and self.has_science:
            self.science.expose(self.exposure_starts_mu)
        else:
            self.sequences.image()
            self.second.expose(self.exposure_starts_mu)
        delay_mu(self.readout_mu)
        # The CPU runs ahead of the timeline, and the camera's timeout must not count the loading.
        self.core.wait_until_mu(now_mu())
        self.comb.check_source()
        return start_mu

    @kernel
    def play(self, words: Words) -> None:
        """Play the `words` of one Program."""
        if self.may_reset:
            self._restore_source()
        self.core.break_realtime()
        self.player.play(words)

    @kernel
    def park(self) -> None:
        """Disable every tone and the sequences' light, and block until those events have executed."""
        try:
            self.core.break_realtime()
            self.player.dark()
        finally:
            self._switch_lights_off()
            self.comb.record_outputs_off()

    @kernel
    def enter_idle_state(self) -> None:
        """Switch the light off as `park` does, but leave the comb active so that the AOD stays warm.

        This is for a chain that has had no error.
        """
        self._switch_lights_off()
        self._restore_source()
        self.comb.enable_tones()
        self.core.wait_until_mu(now_mu())

    @kernel
    def _drain_events(self) -> None:
        """Block until no event is queued if the sequences may reset the core, and regain slack."""
        if self.may_reset:
            self.core.wait_until_mu(now_mu())
            delay_mu(DRAIN_SLACK_MU)
        self.core.break_realtime()

    @kernel
    def _restore_source(self) -> None:
        """Initialise the RF source again if a reset has switched it off, and regain slack."""
        self._drain_events()
        if not self.player.resume():
            self.core.break_realtime()
            self.player.init()
            self.comb.record_init()
        self.core.break_realtime()

    @kernel
    def _switch_lights_off(self) -> None:
        self._drain_events()
        if self.has_science:
            self.science.off()
            self._drain_events()
        self.second.off()
        self.sequences.off()
        self.core.wait_until_mu(now_mu())
