"""A simulated camera that reports times or delivers late, and an experiment that triggers it too."""

import time

from artiq.experiment import EnvExperiment, kernel, ms, now_mu

from artiq_pca.cameras.simulated import SimulatedCamera
from artiq_pca.experiments import AtomArray


class SlowCamera(SimulatedCamera):
    """Delivers each frame `latency_ms` after its exposure, on the core's clock, and reports `status`."""

    def __init__(self, dmgr, latency_ms=0, status=None, settling_count=0):
        super().__init__(dmgr)
        self._dmgr = dmgr
        self._pending = []
        self.latency_ms = latency_ms
        self.reported = status or {}
        self.settling_count = settling_count
        self.frames_while_settling = 0

    def status(self, session):
        self.settling_count -= 1
        return super().status(session) | self.reported | {"settling": self.settling_count >= 0}

    def feed_frame(self, pixels):
        self.frames_while_settling += self.settling_count >= 0
        arrival_mu = self._dmgr.get("core").bench._lab_mu() + round(1e6 * self.latency_ms)
        self._pending.append((arrival_mu, pixels))

    def flush(self, session):
        self._deliver_frames(0.0)
        return super().flush(session)

    def set_aside(self, session, trigger):
        self._deliver_frames(0.0)
        return super().set_aside(session, trigger)

    def read(self, session, trigger, timeout_s, *arguments):
        self._deliver_frames(timeout_s)
        return super().read(session, trigger, 0.0, *arguments)

    def _deliver_frames(self, timeout_s):
        """Deliver the frames that are due, after waiting at most `timeout_s` for the first."""
        rtio = self._dmgr.get("core")._rtio
        if self._pending:
            wait_mu = min(max(0, self._pending[0][0] - rtio.wall_mu), round(1e9 * timeout_s))
            rtio.wall_mu += wait_mu
            time.sleep(1e-9 * wait_mu)  # a real camera blocks the host as well
        while self._pending and self._pending[0][0] <= rtio.wall_mu:
            super().feed_frame(self._pending.pop(0)[1])


class RepeatedImages(EnvExperiment):
    """Requests no TTL, and records the duration of each of two science images."""

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self, seed=1, ideal=True)
        self.durations_mu = []

    def run(self):
        with self.array:
            self.run_shot()

    def store_duration(self, duration_mu):
        self.durations_mu.append(int(duration_mu))

    @kernel
    def run_shot(self):
        self.core.reset()
        for _ in range(2):
            start_mu = now_mu()
            self.array.count()
            self.store_duration(now_mu() - start_mu)


class DarkFrames(EnvExperiment):
    """Triggers a frame with no imaging light before each of the array's calls."""

    pulse_ms = 6.0

    def build(self):
        self.setattr_device("core")
        self.setattr_device("pca_camera_trigger")
        self.array = AtomArray(self, seed=1, ideal=True)
        self.results = []

    def run(self):
        with self.array:
            self.run_shot()

    def store_result(self, value):
        self.results.append(int(value))

    @kernel
    def trigger_camera(self):
        self.core.break_realtime()
        self.pca_camera_trigger.pulse(self.pulse_ms * ms)

    @kernel
    def run_shot(self):
        self.core.reset()
        self.trigger_camera()
        self.store_result(self.array.assemble())
        self.trigger_camera()
        self.store_result(self.array.measure())
        self.trigger_camera()
        self.store_result(self.array.refill())
        self.trigger_camera()
        self.store_result(self.array.count())
