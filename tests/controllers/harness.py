"""Devices and controller processes for the tests. Each server is started here, on a free loopback port."""

import os
import queue
import socket
import subprocess
import sys
import time
from pathlib import Path

from artiq_pca.cameras.camera import Camera, Picture

HOST = "127.0.0.1"
ROOT = Path(__file__).resolve().parents[2]


class LocalDevices:
    """A mock device manager with the two methods that the clients call, for tests without ARTIQ."""

    def __init__(self, **devices):
        self.devices = devices

    def get_desc(self, name):
        self.devices[name]
        return {"type": "local"}

    def get(self, name):
        return self.devices[name]


class MockCamera(Camera):
    """A hardware-triggered mock camera whose frames the test delivers."""

    def __init__(self):
        self.pictures = queue.Queue()
        self.starts = 0

    def start(self, exposure_s):
        self.starts += 1
        self.pictures = queue.Queue()
        self.busy = False

    def deliver(self, frame_index, pixels):
        """Queue a frame, and block until the service has processed it."""
        self.pictures.put(Picture(frame_index, pixels))
        self.pictures.join()

    def next_picture(self, timeout_s):
        if self.busy:
            self.busy = False
            self.pictures.task_done()
        try:
            picture = self.pictures.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(picture.pixels, Exception):
            self.pictures.task_done()
            raise picture.pixels
        self.busy = True
        return picture

    def stop(self):
        pass

    def close(self):
        pass


def find_free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def create_device_manager(device_db):
    """Return ARTIQ's real device manager for `device_db`."""
    from artiq.master.worker_db import DeviceManager

    class DeviceDatabase:
        def get_device_db(self):
            return device_db

        def get(self, name, resolve_alias=False):
            entry = device_db[name]
            if resolve_alias and isinstance(entry, str):
                return self.get(entry, True)
            return entry

    return DeviceManager(DeviceDatabase())


class Controller:
    """One of the aqctl_pca_* programs, as a process."""

    def __init__(self, device_type, *arguments):
        self.port = find_free_port()
        self.entry = {"type": "controller", "host": HOST, "port": self.port}
        self.command = [
            *(sys.executable, "-m", f"artiq_pca.controllers.aqctl_pca_{device_type}"),
            *("-p", str(self.port), "--no-localhost-bind", "--bind", HOST, *map(str, arguments)),
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()

    def start(self, wait=True):
        self.process = subprocess.Popen(self.command, cwd=ROOT, env=os.environ)
        deadline = time.monotonic() + 120
        while wait:
            try:
                socket.create_connection((HOST, self.port)).close()
                return
            except ConnectionError:
                assert self.process.poll() is None and time.monotonic() < deadline, (
                    "the controller did not start"
                )
                time.sleep(0.05)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def create_client(self):
        from sipyco.pc_rpc import Client

        return Client(HOST, self.port, timeout=60)
