"""Sample user code. Importing it needs ARTIQ."""

from artiq.experiment import EnvExperiment, delay, kernel, ms, parallel

from artiq_pca.experiments import AtomArray


class SlowLoading:
    """Sequences as an entry of device_db.py."""

    def __init__(self, dmgr):
        self.core = dmgr.get("core")
        self.mot, self.light, self.camera = map(dmgr.get, ("pca_load", "pca_image", "pca_camera_trigger"))

    @kernel
    def load(self):
        self.mot.pulse(70 * ms)
        delay(3 * ms)

    @kernel
    def image(self):
        with parallel:
            self.camera.pulse(1 * ms)
            self.light.pulse(5 * ms)

    @kernel
    def off(self):
        self.mot.off()
        self.light.off()


SLOW_LOADING = {"type": "local", "module": __name__, "class": "SlowLoading"}


class ExceptionSuppressingExperiment(EnvExperiment):
    """Provides custom sequences, suppresses exceptions, and enters the array twice."""

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self, sequences=SlowLoading(self.core.dmgr), seed=3, ideal=True)
        self.results = []

    def run(self):
        for _ in range(2):
            with self.array:
                self.run_shots()

    def record_result(self, atoms):
        self.results.append((atoms, self.array.occupancy.copy(), self.array.cycles.log.cycles))

    @kernel
    def run_shots(self):
        self.core.reset()
        for _ in range(2):
            try:
                if self.array.assemble():
                    self.record_result(self.array.count())
            except ValueError:
                pass


class Science(EnvExperiment):
    """Uses the array's whole kernel API. `remove_atom` removes a virtual atom during a shot."""

    def build(self):
        self.setattr_device("core")
        self.setattr_device("pca_camera_trigger")
        self.array = AtomArray(self, seed=3, ideal=True)
        self.line = self.array.add_target("1x5")
        self.results = []

    def run(self):
        with self.array:
            self.run_shots()

    def record_result(self, value):
        self.results.append(value)

    def remove_atom(self, row, column):
        self.array.apparatus.virtual_lab.atoms[row, column] = False

    def corrupt_next_frame(self):
        self.get_device("pca_camera").feed_frame = lambda pixels: self.feed_once("not a picture")

    def feed_once(self, pixels):
        camera = self.get_device("pca_camera")
        del camera.feed_frame
        camera.feed_frame(pixels)

    def fetch_user_frame(self):
        self.results.append(self.array.own_frames()[0].ndim)

    @kernel
    def run_shots(self):
        self.core.reset()
        self.array.tag("shot", 0)
        self.record_result(self.array.assemble())
        self.remove_atom(3, 4)
        self.array.tag("pulse", 0.5)
        self.record_result(self.array.measure(True))
        self.record_result([self.array.occupied(k) for k in range(16)])

        self.core.break_realtime()
        self.pca_camera_trigger.pulse(1 * ms)
        delay(5 * ms)
        self.record_result(self.array.count())
        self.fetch_user_frame()
        self.corrupt_next_frame()
        self.record_result(self.array.measure())
        self.array.tag("pulse", 1.5)
        self.record_result(self.array.measure())

        self.record_result(self.array.refill())
        self.record_result(self.array.occupied(6) and not self.array.out_of_spares())
        self.array.tag("shot", 1)
        self.record_result(self.array.assemble(self.line))
        self.record_result(self.array.measure())

    @kernel
    def read_occupancy_in_kernel(self):
        self.array.assemble()
        self.record_result(self.array.occupancy)

    @kernel
    def refill_until_exhausted(self):
        self.core.reset()
        self.array.assemble()
        while not self.array.out_of_spares():
            self.remove_atom(3, 4)
            self.record_result(self.array.refill())
