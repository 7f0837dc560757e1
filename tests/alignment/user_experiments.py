"""A lab's own sequences, whose exposure comes long after their start."""

from artiq.language.core import delay, kernel, now_mu


class LateExposure:
    def __init__(self, dmgr):
        self.core = dmgr.get("core")
        self.camera = dmgr.get("pca_camera_trigger")

    @kernel
    def load(self):
        pass

    @kernel
    def image(self):
        self.core.wait_until_mu(now_mu())
        delay(0.03)
        self.camera.pulse(0.005)

    @kernel
    def off(self):
        self.camera.off()
