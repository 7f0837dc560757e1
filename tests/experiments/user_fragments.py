"""A lab's loading and imaging as ndscan fragments. Importing it needs ndscan."""

from artiq.experiment import kernel, ms, parallel
from ndscan.experiment import FloatParam, Fragment


class Mot(Fragment):
    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_device("pca_load")
        self.setattr_param("time", FloatParam, "Loading", default="dataset('mot.time', 0.03)", unit="ms")

    @kernel
    def device_setup(self):
        self.core.break_realtime()
        self.time_mu = self.core.seconds_to_mu(self.time.get())

    def host_setup(self):
        self.time_mu = self.core.seconds_to_mu(0.0)


class Sequences(Fragment):
    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_fragment("mot", Mot)

    def host_setup(self):
        super().host_setup()
        self.light, self.camera = map(self.get_device, ("pca_image", "pca_camera_trigger"))

    @kernel
    def load(self):
        self.mot.pca_load.pulse_mu(self.mot.time_mu)

    @kernel
    def image(self):
        with parallel:
            self.camera.pulse(1 * ms)
            self.light.pulse(5 * ms)

    @kernel
    def off(self):
        self.light.off()
