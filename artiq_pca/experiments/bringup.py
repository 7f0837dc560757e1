"""Experiments that bring up an RF back end without atoms. Both play tones within the lab's RF limits."""

import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from artiq.coredevice.exceptions import RTIOUnderflow
from artiq.language.environment import StringValue

from artiq_pca.errors import InputError, Unplayable
from artiq_pca.experiments.apparatus import find_lab, park_on_exit
from artiq_pca.experiments.arguments import LabExperiment, create_count_widget, create_time_widget
from artiq_pca.experiments.comb import OUTPUT_OFF_ERROR
from artiq_pca.experiments.idle_kernel import require_idle_kernel
from artiq_pca.experiments.run_storage import write_proposal
from artiq_pca.realtime.artiq_names import Words, delay_mu, kernel, now_mu

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

MIN_EVENT_NS = 100.0
MAX_EVENT_NS = 10_000.0
PRECISION = 1.03
MARGIN = 1.15
# These step rates exceed what the CPU sustains, so the event budget saturates it for any lab timing.
LOAD_TEST = {
    "timing.t1_us": 16.0,
    "timing.t2_us": 24.0,
    "aod.settle_us": 0.0,
    "rf.staircase": {"min_ramp_steps": 8, "max_ramp_steps": 127, "min_site_steps": 8, "max_site_steps": 127},
}

logger = logging.getLogger(__name__)


class _BringUpExperiment(LabExperiment):
    def connect(self, every_aod: bool = True) -> "Lab":
        from artiq_pca.realtime.multi_aod_player import create_lab_player

        changes = self.get_lab_changes()
        lab = find_lab(self.lab_file, changes)
        self.core = self.get_device("core")
        if hasattr(self.core, "attach"):
            self.core.attach(lab, seed=self.seed or None, ideal=self.ideal)
        self.player = create_lab_player(lab if every_aod else lab.setup.aods[0].lab, self.get_device)
        self.record_arguments(lab, self.seed)
        require_idle_kernel(self.core, lab)
        if lab.setup.needs_rf:
            logger.warning("This experiment ends dark. %s", OUTPUT_OFF_ERROR)
        # Compile in advance: a worker has only two seconds after a termination request.
        self._disable_outputs_kernel = self.core.precompile(self.disable_outputs)
        return lab

    @kernel
    def start(self) -> None:
        self.core.reset()
        self.player.init()

    @kernel
    def disable_outputs(self) -> None:
        self.core.break_realtime()
        self.player.dark()
        self.core.wait_until_mu(now_mu())  # or an idle kernel's reset could drop these events


class MeasureEventRate(_BringUpExperiment):
    """Measure the RF event rate"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.add_argument(
            "repeats", create_count_widget(200, minimum=10), "Moves in each trial. More finds rarer delays."
        )
        self.add_lab_arguments()

    def prepare(self) -> None:
        """Load the lab, reject a back end without RTIO events, and compile the kernel."""
        from artiq_pca.rf.devices import describe_device

        self.lab = self.connect(every_aod=False)  # the CPU time per event is the same for every AOD
        if not describe_device(self.lab).driven_by_core:
            raise InputError(
                f'rf.backend = "{self.lab.rf.backend}" sends no RTIO events in a move, so it has no event '
                "rate to measure. This experiment is for Urukul and Phaser."
            )
        self._trials_kernel = self.core.precompile(self.run_trials)

    def run(self) -> None:
        """Measure the minimum time per event in nanoseconds, and propose it with a margin."""
        # The shortest event time that passed, and the longest that underflowed.
        self._passed_ns = math.inf
        self._failed_ns = MIN_EVENT_NS
        self._trials = self._generate_trials()
        with park_on_exit(self.core, self._disable_outputs_kernel):
            self._trials_kernel()
        if self._passed_ns == math.inf:
            raise InputError(
                f"The core underflows even at {self._failed_ns:.0f} ns an event. Check rf.core.fifo_depth, "
                "and that rf.core.spread is true only if the devices have sed_spread_enable."
            )
        recommended_ns = 10 * math.ceil(MARGIN * self._passed_ns / 10)
        configured_ns = self.lab.rf.core.event_ns
        self.set_dataset("pca.bringup.shortest_event_ns", self._passed_ns, broadcast=True)
        self.set_dataset("pca.bringup.advised_event_ns", recommended_ns, broadcast=True)
        warning_suffix = ", which is too short" if configured_ns < self._passed_ns else ""
        print(
            f"The core keeps up at {self._passed_ns:.0f} ns an event. With a margin, set rf.core.event_ns = "
            f"{recommended_ns} in lab.toml; it is now {configured_ns:g}{warning_suffix}."
        )
        write_proposal(self, {"rf.core.event_ns": recommended_ns})

    @kernel
    def run_trials(self) -> None:
        """Play trials until the host's search has ended."""
        self.start()
        underflowed = False
        while self.advance_search(underflowed):
            underflowed = self.run_trial()

    @kernel
    def run_trial(self) -> bool:
        """Play one load test. Return True on an RTIO underflow."""
        words = self.get_trial_words()
        self.core.break_realtime()
        try:
            self.player.play(words)
        except RTIOUnderflow:
            self.disable_outputs()
            return True
        return False

    def advance_search(self, underflowed: bool) -> bool:
        """RPC: record whether the last trial `underflowed`, and return whether another follows."""
        self._underflowed = underflowed
        self._words = next(self._trials, None)
        return self._words is not None

    def get_trial_words(self) -> Words:
        """RPC: return the encoded Program of the next trial."""
        return self._words

    def _generate_trials(self) -> Iterator[Any]:
        """Bisect on the event time that the budget assumes, yielding each trial's encoded Program."""
        from artiq_pca.rf.compiler import Compiler
        from artiq_pca.rf.patterns import build_narrow_load_test, build_wide_load_test

        upper_bound_ns = MAX_EVENT_NS
        while upper_bound_ns > PRECISION * self._failed_ns:
            event_ns = math.sqrt(upper_bound_ns * self._failed_ns)
            try:
                lab = self.lab.replace(LOAD_TEST | {"rf.core.event_ns": event_ns})
                compiler = Compiler(lab.setup.aods[0].lab)
            except Unplayable:
                upper_bound_ns = event_ns
                continue
            for load_test in (build_wide_load_test, build_narrow_load_test):
                yield self.player.load(compiler.compile(load_test(compiler, self.repeats)))
                if self._underflowed:
                    self._failed_ns = event_ns
                    break
            else:
                self._passed_ns = upper_bound_ns = event_ns


class PlayTestPattern(_BringUpExperiment):
    """Play an RF test pattern for the scope"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.add_argument("repeats", create_count_widget(1000, minimum=1), "How often to play it.")
        self.add_argument(
            "tones", create_count_widget(4, minimum=1), "The most tones in its combs. One is easiest to read."
        )
        self.add_argument("pause", create_time_widget(0.01, "ms"), "Between two plays.")
        self.add_argument(
            "trigger_ttl", StringValue(""), "A TTL that rises as each play starts. Empty: none."
        )
        self.add_lab_arguments("t1", "t2")

    def prepare(self) -> None:
        """Compile the pattern and the kernel."""
        from artiq_pca.realtime.rtio_port import find_device
        from artiq_pca.rf.compiler import Compiler
        from artiq_pca.rf.patterns import compile_scope_program

        self._program = compile_scope_program(Compiler(self.connect()), self.tones)
        self.trigger: Any = _NullTrigger()
        if self.trigger_ttl:
            self.trigger = find_device(self.get_device, self.trigger_ttl, "TTLOut", "trigger_ttl")
        self.pause_mu = np.int64(round(1e9 * self.pause))
        self.scheduler = self.get_device("scheduler")
        self._play_kernel = self.core.precompile(self.play)

    def run(self) -> None:
        """Play the pattern, then disable the outputs."""
        self._play_count = 0
        with park_on_exit(self.core, self._disable_outputs_kernel):
            self._play_kernel()
        self.set_dataset("pca.bringup.played_us", self._program.played_us)
        print(f"Played the test pattern {self._play_count} times, {self._program.played_us:.3f} us each.")

    @kernel
    def play(self) -> None:
        """Repeat the pattern while `should_repeat` returns True."""
        self.start()
        while self.should_repeat():
            self.play_once()

    @kernel
    def play_once(self) -> None:
        """Play the pattern once with the trigger high, then wait for `pause`."""
        words = self.get_pattern_words()
        self.core.break_realtime()
        self.trigger.on()
        delay_mu(np.int64(8))
        self.player.play(words)
        self.core.break_realtime()
        self.trigger.off()
        delay_mu(self.pause_mu)
        self.core.wait_until_mu(now_mu())

    def should_repeat(self) -> bool:
        """RPC: return whether to play the pattern again."""
        return self._play_count < self.repeats and not self.scheduler.check_pause()

    def get_pattern_words(self) -> Words:
        """RPC: count a repetition and return the pattern's encoded Program."""
        self._play_count += 1
        return self.player.load(self._program)


class _NullTrigger:
    @kernel
    def on(self) -> None:
        pass

    @kernel
    def off(self) -> None:
        pass
