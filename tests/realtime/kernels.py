"""Minimal kernels that drive the player. Importing this module requires ARTIQ."""

import numpy as np
from artiq.language.core import at_mu, delay_mu, kernel, now_mu

from artiq_pca.realtime.artiq_names import Words
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.compiler import Compiler

GAP_MU = 1_000_000


class Rig:
    def __init__(self, lab, devices):
        self.core = devices.get("core")
        self.compiler = Compiler(lab)
        if hasattr(self.core, "attach"):
            self.world = self.core.attach(lab, seed=0, ideal=True)
        self.player = create_lab_player(lab, devices.get)
        self.programs = [np.zeros(1, np.int32)]

    def load(self) -> Words:
        return self.programs[0]

    @kernel
    def init(self):
        self.core.reset()
        self.player.init()

    @kernel
    def init_driver(self, dds):
        """Initialise one AD9910 as ARTIQ's examples do, without the port."""
        self.core.reset()
        dds.cpld.init()
        self.core.break_realtime()
        dds.init()

    @kernel
    def dark(self):
        self.core.break_realtime()
        self.player.dark()

    @kernel
    def resume(self, reset):
        """Return whether the device is still initialised, and how far that check moved the cursor."""
        if reset:
            self.core.reset()
        self.core.break_realtime()
        delay_mu(GAP_MU)
        cursor = now_mu()
        return self.player.resume(), now_mu() - cursor

    @kernel
    def run_all_kernels(self):
        self.init()
        self.player.resume()
        self.player.play(self.load())
        self.dark()

    @kernel
    def play_programs(self):
        for words in self.programs:
            self.player.play(words)
            delay_mu(GAP_MU)

    @kernel
    def play_programs_at(self, start_mu):
        at_mu(start_mu)
        self.play_programs()

    @kernel
    def play_words(self, words):
        """Play `words` with the minimum guaranteed slack, and return the duration in machine units."""
        start = self.core.get_rtio_counter_mu() + 100_000 & ~7
        at_mu(start)
        self.player.play(words)
        return now_mu() - start

    def play(self, plan):
        """Play `plan` from its initial occupancy. Return its duration in machine units, and its Program."""
        self.world.atoms = plan.initial.copy()
        program = self.compiler.compile(plan)
        return self.play_words(self.player.load(program)), program
