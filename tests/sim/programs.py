"""Kernels for the simulated core's tests. Import it only where ARTIQ is installed."""

import numpy as np
from artiq.coredevice import spi2
from artiq.language.core import kernel, kernel_from_string, portable, rpc
from artiq.language.types import TArray, TInt32
from numpy import int32, int64

import artiq_pca
from artiq_pca.realtime.artiq_names import at_mu, delay_mu, now_mu
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.compiler import Compiler
from tests.sim.crate import create_device_manager

# ruff: noqa: F821 (the kernel compiler supplies `parallel`, `sequential` and `delay`)


class Probe:
    """Small kernels, each of which exercises one rule of the core."""

    def __init__(self, **crate):
        self.devices = create_device_manager(**crate)
        self.core = self.devices.get("core")
        self.load, self.light, self.camera, self.spi, self.dds = map(
            self.devices.get, ("pca_load", "pca_image", "pca_camera_trigger", "spi_urukul0", "urukul0_ch1")
        )
        self.ttls = [self.devices.get(f"ttl_urukul{card}_sw{k}") for card in range(3) for k in range(4)]
        self.events = self.core.record().events
        self.generated = kernel_from_string(["self"], "self.core.reset()\nself.load.pulse_mu(80)")
        self.on_host = lambda: None

    def call_host(self):
        return self.on_host()

    @rpc(flags={"async"})
    def call_host_async(self):
        pass

    @portable
    def double_value(self, value):
        return 2 * value

    @kernel
    def get_slack_mu(self):
        return now_mu() - self.core.get_rtio_counter_mu()

    @kernel
    def toggle(self, count, period_mu, ahead_mu):
        self.core.reset()
        delay_mu(ahead_mu)
        for k in range(count):
            self.load.set_o(k % 2 == 0)
            delay_mu(period_mu)
        return self.get_slack_mu()

    @kernel
    def measure_slack_costs(self):
        self.core.reset()
        start = self.get_slack_mu()
        self.double_value(1)
        after_portable = self.get_slack_mu()
        self.call_host_async()
        after_async = self.get_slack_mu()
        self.call_host()
        return start - after_portable, after_portable - after_async, after_async - self.get_slack_mu()

    @kernel
    def pulse_after_rpc(self, regain_slack):
        self.core.reset()
        self.call_host()
        if regain_slack:
            self.core.break_realtime()
        self.load.pulse_mu(80)

    @kernel
    def set_ttls_simultaneously(self, count):
        self.core.reset()
        for k in range(count):
            self.ttls[k].on()

    @kernel
    def switch_off_and_on(self, separation_mu):
        self.core.reset()
        at_mu(now_mu() & ~7)
        self.load.off()
        delay_mu(separation_mu)
        self.load.on()

    @kernel
    def write_two_words(self, early_mu):
        self.core.reset()
        self.spi.set_config_mu(spi2.SPI_END, 32, 2, 0)
        self.spi.write(0)
        delay_mu(-early_mu)
        self.spi.write(0)

    @kernel
    def reset_with_queued_event(self):
        self.core.reset()
        self.load.on()
        delay(1.0)
        self.light.on()
        self.core.wait_until_mu(now_mu() - 1000_000)
        self.core.reset()

    @kernel
    def measure_parallel_mu(self):
        start = now_mu()
        with parallel:
            for _ in range(3):
                delay_mu(10)
            with sequential:
                delay_mu(20)
                delay_mu(20)
            delay_mu(5)
        return now_mu() - start

    @kernel
    def evaluate_arithmetic(self):
        def increment_value(value):
            return value + 1

        word = int32(1)
        word |= 0xFF << 24
        return round(2.5), round(-2.5), int32(int64(2**31)), word, increment_value(1)

    @kernel
    def acquire_frame(self, light_s):
        self.core.break_realtime()
        self.load.pulse(0.1)
        with parallel:
            self.camera.pulse(1e-6)
            self.light.pulse(light_s)
        self.call_host()

    @kernel
    def set_tone(self, switch_on, attenuation_db):
        self.core.reset()
        self.dds.cpld.init()
        self.dds.init()
        self.dds.set_att(attenuation_db)
        self.dds.sw.set_o(switch_on)
        self.dds.set(91e6, amplitude=0.5)
        ftw, _, asf = self.dds.get_mu()
        return ftw, asf

    @kernel
    def write_profile(self, ftw, update, interrupted, io_reset):
        self.core.break_realtime()
        if interrupted:
            self.spi.set_config_mu(spi2.SPI_CS_POLARITY, 8, 2, self.dds.chip_select)
            self.spi.write(0x0E << 24)
        if io_reset:
            self.dds.cpld.io_rst()
        self.dds.write64(0x15, 0x2000 << 16, ftw)
        if update:
            self.dds.cpld.io_update.pulse_mu(8)

    @kernel
    def ramp_amplitude(self, hold_mu):
        """From 0 to half scale in 1000 steps of 40 ns, with a hold after 10 us. Needs CPLD revision 9."""
        self.core.break_realtime()
        self.dds.write64(0x0B, 0x2000 << 18, 0)
        self.dds.write64(0x0C, 0, (0x2000 << 18) // 1000 + 1)
        self.dds.write32(0x0D, 10)
        self.dds.set_cfr2(drg_enable=1, drg_destination=2)
        self.dds.io_update.pulse_mu(8)
        self.dds.cfg_drctl(True)
        delay_mu(10_000)
        start = now_mu()
        self.dds.cfg_drhold(True)
        at_mu(start + hold_mu)
        self.dds.cfg_drhold(False)
        delay_mu(100_000)
        self.load.on()


class Rearranger:
    """A minimal rearrangement kernel: load, plan in an RPC from the true atoms, regain slack, and play."""

    def __init__(self, lab, planner="pca", **crate):
        devices = create_device_manager(**crate)
        self.core = devices.get("core")
        self.load = devices.get("pca_load")
        self.world = self.core.attach(lab, seed=3, ideal=True)
        self.player = create_lab_player(lab, devices.get)
        self.compiler = Compiler(lab)
        self.planner = planner
        self.target = lab.target_grids()[0]
        self.init()

    def plan_words(self) -> TArray(TInt32):
        atoms = self.world.atoms.copy()
        plan = artiq_pca.plan(atoms, self.target, self.planner, tones=self.compiler.tones)
        self.program = self.compiler.compile(plan)
        return self.player.load(self.program)

    @kernel
    def init(self):
        self.core.reset()
        self.player.init()

    @kernel
    def reset(self):
        self.core.reset()

    @kernel
    def run_cycle(self, clean_up=True):
        """Run one cycle, and return the cursor at the start and at the end of the move."""
        self.core.break_realtime()
        self.load.pulse(0.1)
        self.core.wait_until_mu(now_mu())
        words = self.plan_words()
        self.core.break_realtime()
        start = now_mu()
        try:
            self.player.play(words)
            return start, now_mu()
        finally:
            if clean_up:
                self.core.break_realtime()
                self.player.dark()

    def record_cycle(self):
        """Run one cycle, and return the move's RF, with times relative to its start, and its duration."""
        recording = self.core.record()
        start, end = self.run_cycle(clean_up=False)
        trace = np.concatenate(recording.traces)
        trace["time_ns"] -= start
        return trace[trace["time_ns"] >= 0], end - start
