"""Measure the latency from a frame's arrival in the real camera controller to a Program in the experiment.

Needs ARTIQ. The controller is a separate process on loopback. Its camera delivers each frame a few
milliseconds after the experiment starts to wait, as a real camera does during readout.

    python benchmarks/camera_latency.py
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from artiq_pca.cameras.client import CameraClient
from artiq_pca.cameras.replay import ReplayCamera
from artiq_pca.cycle.records import Exposure
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.lab import Lab
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.controllers.harness import Controller, create_device_manager

SHOTS = 600
FRAMES = 50
READOUT_S = 0.003


class SlowReplay(ReplayCamera):
    def __init__(self, region, settings):
        super().__init__(np.load(settings["file"]))

    def next_picture(self, timeout_s):
        if frame := super().next_picture(timeout_s):
            time.sleep(READOUT_S)
        return frame


def measure_latencies_ms(client, lab):
    machine = CycleMachine(lab)
    machine.warm_up()
    times_ms = []
    for shot in range(SHOTS):
        client.flush()
        machine.begin_cycle(shot)
        detection = client.read(0)
        read_s = time.time()
        decision = machine.on_image([Exposure(detection, 0.0)])
        done_s = time.time()
        assert not detection.fault, detection.fault
        if decision.action is Action.PLAY:
            times_ms.append(1e3 * (np.array([read_s, done_s]) - detection.ready_time_s))
    return np.array(times_ms)


def main():
    lab = Lab()
    virtual_lab = VirtualLab(lab, seed=1)
    frames = np.array([virtual_lab.load() or virtual_lab.expose() for _ in range(FRAMES)])
    with tempfile.TemporaryDirectory() as directory:
        np.save(file := Path(directory) / "frames.npy", frames)
        camera = ("--camera", "custom", "-d", "benchmarks.camera_latency:SlowReplay", "--set", f"file={file}")
        with Controller("camera", *camera) as controller:
            client = CameraClient(
                create_device_manager({"pca_camera": controller.entry}), lab, [virtual_lab.calibration()]
            )
            client.open()
            print(
                f"20x20 in 30x30, frames of {frames.shape[1]}x{frames.shape[2]}; ms after the frame is ready"
            )
            print(f"{'planner':10}{'reading':>9}{'Program':>9}{'99 %':>9}")
            for planner in ("pca", "two-pass"):
                times_ms = measure_latencies_ms(client, lab.replace({"cycle.planner": planner}))
                detection_ms, program_ms = np.median(times_ms, axis=0)
                print(
                    f"{planner:10}{detection_ms:9.2f}{program_ms:9.2f}"
                    f"{np.percentile(times_ms[:, 1], 99):9.2f}"
                )
            started = time.perf_counter()
            for _ in range(20):
                client.get_frames()
            print(f"One frame, fetched later: {50 * (time.perf_counter() - started):.2f} ms")


if __name__ == "__main__":
    main()
