"""A minimal kernel that uses a player as the cycle does. Importing it requires ARTIQ."""

from artiq.language.core import kernel

from artiq_pca.realtime.artiq_names import Words


class RoundRunner:
    def __init__(self, core, player):
        self.core = core
        self.player = player
        self.regain_slack = True

    def load_program(self) -> Words:
        return self.player.load(self.program)

    @kernel
    def init_player(self):
        self.core.break_realtime()
        self.player.init()

    @kernel
    def run(self, init):
        try:
            self.core.break_realtime()
            if init:
                self.player.init()
            words = self.load_program()
            if self.regain_slack:
                self.core.break_realtime()
            self.player.play(words)
        except:
            self.core.break_realtime()
            self.player.dark()
            raise
