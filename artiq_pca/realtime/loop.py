"""The kernel's loop for one shot, and its copy of the latest occupancy."""

from typing import Any, Protocol

import numpy as np
from artiq.coredevice.exceptions import RTIOUnderflow

from artiq_pca.array_types import Ints
from artiq_pca.realtime.artiq_names import Int32, Int64, Int64List, Words, kernel, now_mu
from artiq_pca.realtime.sequencer import Sequencer

# The occupancy of the latest image. The host packs it into its reply, so a kernel reads it without an RPC.
# Layout: these three header words, then for each species one bit per target site, 16 bits per word.
ON_TARGET, TARGET_SITES, FILLABLE, HEADER_LENGTH = range(4)
BAD_FRAME = -1


def pack_occupancy(occupancy: Ints | None, target_species: Ints, fillable: int, species_count: int) -> Any:
    """Pack the `occupancy` of the target sites in `target_species` into int32 words.

    `occupancy` is None for a bad frame. `fillable` is the number of target sites that the atoms in the entire
    array could fill, or `BAD_FRAME` if unknown.
    """
    target_mask = target_species > 0
    observed = (
        np.zeros(np.count_nonzero(target_mask), target_species.dtype)
        if occupancy is None
        else occupancy[target_mask]
    )
    planes = [observed & (1 << bit) for bit in range(species_count)]
    bits = np.zeros((len(planes), 16 * (len(observed) // 16 + 1)), bool)
    bits[:, : len(observed)] = planes
    on_target = BAD_FRAME if occupancy is None else np.count_nonzero(observed == target_species[target_mask])
    words = np.packbits(bits, bitorder="little").view("<u2")
    return np.concatenate([(on_target, len(observed), fillable), words]).astype(np.int32)


class OccupancyBits:
    """The core's copy of the packed occupancy, for up to `most_sites` sites and `species_count` species."""

    kernel_invariants = {"core", "species_count"}

    def __init__(self, core: Any, max_sites: int, species_count: int) -> None:
        self.core = core
        self.species_count = species_count
        self.words = [0] * (HEADER_LENGTH + species_count * (max_sites // 16 + 1))

    @kernel
    def store_words(self, words: Words) -> None:
        """Copy an RPC's `words`, which are valid only until the calling function returns."""
        for index in range(len(words)):
            self.words[index] = int(words[index])

    @kernel
    def count_on_target(self) -> Int32:
        """Return the number of target sites that hold the target species, or -1 after a bad frame."""
        return self.words[ON_TARGET]

    @kernel
    def get_species(self, site: Int32) -> Int32:
        """Return the species bits of the target site at index `site`: 0 for no atom, 1, 2, or 3 for both."""
        site_count = self.words[TARGET_SITES]
        if site_count == 0:
            raise IndexError("occupied() needs an image. Call assemble(), refill() or measure() first.")
        if site < 0 or site >= site_count:
            raise IndexError("occupied(k) needs a k from 0 to one less than the number of target sites.")
        index = HEADER_LENGTH + (site >> 4)
        species_bits = 0
        for bit in range(self.species_count):
            species_bits |= (self.words[index] >> (site & 15) & 1) << bit
            index += (site_count >> 4) + 1
        return species_bits

    @kernel
    def has_too_few_atoms(self) -> bool:
        """Return whether the array is known to hold fewer atoms of a species than the target requires."""
        return self.words[FILLABLE] != BAD_FRAME and self.words[FILLABLE] < self.words[TARGET_SITES]


# The host's reply to an image. After the first three the cycle continues.
PLAY, RELOAD, RELOAD_ZONE, REPEAT_IMAGE, READY, ABORT = range(6)
# How a cycle starts: with a load; with the existing atoms; or with those and permission to load the zone.
ASSEMBLE, REFILL, REFILL_FROM_ZONE = range(3)
# What is logged of a science image: nothing; its signals; or its signals and its frame.
COUNT, MEASURE, MEASURE_WITH_FRAME = range(3)


class LoopHost(Protocol):
    """The RPCs of `CycleLoop`, with times in machine units. Between images, only `on_image` delays atoms."""

    def begin_cycle(self, start: Int32, target: Int32) -> bool:
        """Start a cycle for the target at index `target`. Return True if the RF device needs initialising."""

    def get_drain_mu(self, timing_revision: Int32) -> Int64:
        """Return the maximum delay from the end of user code to the arrival of a frame that it triggered."""

    def clear_camera(self) -> None:
        """Discard the frames of user code, once they have been read out and before the next image."""

    def on_cleared(self, wait_mu: Int64) -> None:
        """Record the delay that `clear_camera` added to the image, negative if none. Asynchronous."""

    def on_image(self, starts_mu: Int64List, busy_mu: Int64) -> tuple[Int32, Words]:
        """Return the reply code, and either a Program or the packed occupancy.

        `starts_mu` holds the exposure start time of each species. `busy_mu` is the time from the previous
        reply to this image.
        """

    def on_image_reply(self, wait_mu: Int64) -> None:
        """Record how long the kernel waited for `on_image`. Asynchronous."""

    def on_measurement(self, starts_mu: Int64List, mode: Int32) -> Words:
        """Return the packed occupancy of a science image."""

    def on_measurement_reply(self, wait_mu: Int64) -> None:
        """Record how long the kernel waited for `on_measurement`. Asynchronous."""

    def on_underflow(self) -> Words:
        """Record an aborted cycle, with all tones off. Return the packed occupancy of a bad frame."""


class CycleLoop:
    """The kernel side of a shot with `sites` traps: load, image and play until the host ends the cycle.

    `occupancy_bits` describes the latest image. `has_user_code` is False if no other code can trigger the
    camera. `timing_revision` lets the host reject a kernel that was compiled with outdated times.
    """

    kernel_invariants = {"core", "sequencer", "host", "occupancy_bits", "has_user_code", "timing_revision"}

    def __init__(self, core: Any, sequencer: Sequencer, host: LoopHost, sites: int) -> None:
        self.core = core
        self.sequencer = sequencer
        self.host = host
        self.occupancy_bits = OccupancyBits(core, sites, len(sequencer.exposure_starts_mu))
        # The start time of the last cycle, and the time of the host's last reply.
        self.start_mu: Any = np.int64(0)
        self.reply_mu: Any = np.int64(0)
        self.load_duration_mu: Any = np.int64(0)
        self.has_user_code = True
        self.timing_revision = 0

    @kernel
    def run(self, start: Int32, target: Int32) -> bool:
        """Run one cycle, and return whether its last image was defect-free.

        The cursor is left after that image's readout, with slack.
        """
        reply = ABORT
        due_mu = self._get_next_free_mu()
        try:
            if self.host.begin_cycle(start, target) or not self.sequencer.player.resume():
                self.sequencer.init()
            drain_mu = self._get_drain_mu()
            if start == ASSEMBLE:
                user_code_end_mu = due_mu
                # Wait out the part of the drain time that the load does not cover, before there are atoms.
                if self.has_user_code:
                    self.core.wait_until_mu(user_code_end_mu + drain_mu - self.load_duration_mu)
                self.start_mu = self.sequencer.load()
                due_mu = now_mu()
                self.load_duration_mu = due_mu - self.start_mu
                self._clear_camera(
                    max(user_code_end_mu + drain_mu, self.start_mu + self.sequencer.readout_mu),
                    due_mu + self.sequencer.readout_mu,
                )
            else:
                self.core.break_realtime()
                self.start_mu = now_mu()
                self._clear_camera(self.start_mu + drain_mu, due_mu + drain_mu)
            reply = self._run_round()
            # Invariant: every image so far has a reply, and the action that it requested is queued.
            while reply < READY:
                reply = self._run_round()
        except RTIOUnderflow:
            self.sequencer.park()
            self.occupancy_bits.store_words(self.host.on_underflow())
        except:
            self.sequencer.park()
            raise
        self.core.break_realtime()
        return reply == READY

    @kernel
    def take_measurement(self, mode: Int32) -> Int32:
        """Take a science image, and return the atom count on target sites, or -1 for a bad frame.

        The cursor is left with slack.
        """
        due_mu = self._get_next_free_mu()
        drain_mu = self._get_drain_mu()
        self._clear_camera(now_mu() + drain_mu, due_mu + drain_mu)
        try:
            self.sequencer.take_image(True)
            self.occupancy_bits.store_words(self.host.on_measurement(self.sequencer.exposure_starts_mu, mode))
            self.host.on_measurement_reply(self.core.get_rtio_counter_mu() - now_mu())
        except RTIOUnderflow:  # otherwise ndscan would retry with the imaging light still on
            self.sequencer.park()
            raise
        self.core.break_realtime()
        return self.occupancy_bits.count_on_target()

    @kernel
    def _get_next_free_mu(self) -> Int64:
        return max(now_mu(), self.core.get_rtio_counter_mu())

    @kernel
    def _get_drain_mu(self) -> Int64:
        if self.has_user_code:
            return self.host.get_drain_mu(self.timing_revision)
        return self.sequencer.readout_mu  # type: ignore[return-value]  # np.int64 is the kernel's Int64

    @kernel
    def _clear_camera(self, drained_mu: Int64, due_mu: Int64) -> None:
        """Wait until `drained_mu`, when all user frames have arrived. The image is due at `due_mu`."""
        self.core.wait_until_mu(drained_mu)
        self.host.clear_camera()
        self.reply_mu = self.core.get_rtio_counter_mu()
        self.host.on_cleared(self.reply_mu - due_mu)

    @kernel
    def _run_round(self) -> Int32:
        # A separate function, because an RPC's result occupies the stack until the caller returns.
        image_mu = self.sequencer.take_image()
        due_mu = now_mu()
        reply, words = self.host.on_image(self.sequencer.exposure_starts_mu, image_mu - self.reply_mu)
        self.reply_mu = self.core.get_rtio_counter_mu()
        self.host.on_image_reply(self.reply_mu - due_mu)
        if reply == PLAY:
            self.sequencer.play(words)
        elif reply == RELOAD:
            self.sequencer.load()
        elif reply == RELOAD_ZONE:
            self.sequencer.load_zone()
        elif reply != REPEAT_IMAGE:
            self.occupancy_bits.store_words(words)
        return reply
