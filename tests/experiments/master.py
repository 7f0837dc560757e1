"""A real artiq_master and artiq_ctlmgr, on free loopback ports and in a dedicated directory."""

import asyncio
import contextlib
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

PROJECT_ROOT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"
BIND = ["--no-localhost-bind", "--bind", LOOPBACK]
TIMEOUT_S = 240


def find_free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in sockets]


def build_tool_command(name):
    return [sys.executable, "-m", f"artiq_comtools.{name}" if "ctlmgr" in name else f"artiq.frontend.{name}"]


class Master:
    """Serves a copy of the shipped repository/ and device_db.py. Entering the context starts it."""

    def __init__(self, directory, *flags):
        self.folder = directory
        self.flags = flags
        self.ports = dict(zip(("notify", "control", "logging", "broadcast"), find_free_ports(4), strict=True))
        self.processes = []
        shutil.copytree(PROJECT_ROOT / "repository", directory / "repository")
        shutil.copy(PROJECT_ROOT / "device_db.py", directory)

    def __enter__(self):
        self.start(*build_tool_command("artiq_master"), *BIND, *self.get_port_flags(*self.ports), *self.flags)
        try:
            self.wait_for(lambda: "is now ready" in self.output(), "the master to start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()

    def get_port_flags(self, *names):
        return [f"--port-{name}={self.ports[name]}" for name in names]

    def start(self, *command, **options):
        with open(self.folder / "output.txt", "ab") as output:
            process = subprocess.Popen(
                [command[0], "-u", *command[1:]], cwd=self.folder, stdout=output, stderr=output, **options
            )
        self.processes.append(process)
        return process

    def start_ctlmgr(self):
        pytest.importorskip("artiq_comtools.artiq_ctlmgr", reason="artiq_ctlmgr is not installed")
        control = f"--port-control={find_free_ports(1)[0]}"
        self.start(
            *build_tool_command("artiq_ctlmgr"),
            "-s",
            LOOPBACK,
            *BIND,
            control,
            *self.get_port_flags("notify", "logging"),
        )

    def output(self):
        return (self.folder / "output.txt").read_text(errors="replace")

    def wait_for(self, condition, description):
        deadline = time.monotonic() + TIMEOUT_S
        while not (result := condition()):
            assert time.monotonic() < deadline, f"Gave up waiting for {description}.\n{self.output()}"
            assert self.processes[0].poll() is None, f"The master ended.\n{self.output()}"
            time.sleep(0.2)
        return result

    def run_client(self, *cli_arguments):
        command = [
            *build_tool_command("artiq_client"),
            "-s",
            LOOPBACK,
            f"--port={self.ports['control']}",
            *map(str, cli_arguments),
        ]
        process = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=TIMEOUT_S)
        assert process.returncode == 0, process.stderr
        return process.stdout

    def call(self, target, method, *arguments):
        from sipyco.pc_rpc import Client

        remote = Client(LOOPBACK, self.ports["control"], target, timeout=TIMEOUT_S)
        try:
            return getattr(remote, method)(*arguments)
        finally:
            remote.close_rpc()

    def submit(self, file, *flags, **arguments):
        from sipyco import pyon

        cli_arguments = [f"{key}={pyon.encode(value)}" for key, value in arguments.items()]
        return int(self.run_client("submit", "-R", *flags, file, *cli_arguments).split()[-1])

    def list_experiments(self):
        """Return the experiments that the dashboard's explorer lists."""
        from sipyco.sync_struct import Subscriber

        async def fetch_experiment_list():
            experiment_list = {}
            subscriber = Subscriber(
                "explist", lambda entries: experiment_list.update(entries) or experiment_list
            )
            await subscriber.connect(LOOPBACK, self.ports["notify"])
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    while not experiment_list:
                        await asyncio.sleep(0.2)
                await asyncio.sleep(0.5)  # the master adds a scan's entries one by one
                return experiment_list
            finally:
                await subscriber.close()

        return asyncio.run(fetch_experiment_list())

    def get_schedule(self):
        return self.call("schedule", "get_status")

    def dataset(self, key, default=None):
        try:
            return self.call("dataset_db", "get", key)
        except KeyError:
            return default

    def wait_for_run(self, rid):
        self.wait_for(lambda: rid not in self.get_schedule(), f"RID {rid} to end")
        return rid

    def run(self, file, *flags, **arguments):
        return self.wait_for_run(self.submit(file, *flags, **arguments))

    def find_result_file(self, rid, suffix):
        return next(self.folder.glob(f"results/*/*/{rid:09}-*{suffix}"), None)

    def results(self, rid):
        """Return the datasets in ARTIQ's result file for `rid`."""
        import h5py

        assert self.find_result_file(rid, ".h5"), self.output()
        with h5py.File(self.find_result_file(rid, ".h5")) as file:
            values = {key: dataset[()] for key, dataset in file["datasets"].items()}
        return {key: value.decode() if isinstance(value, bytes) else value for key, value in values.items()}
