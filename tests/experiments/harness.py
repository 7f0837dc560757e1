"""Run experiments in-process, on ARTIQ's real managers and the simulated crate, as artiq_run does."""

import json
from copy import deepcopy
from pathlib import Path

from artiq_pca.log.reader import LogReader
from artiq_pca.sim.device_db import simulated_crate
from tests.controllers.harness import create_device_manager
from tests.experiments.master import PROJECT_ROOT

SMALL_LAB = {
    "traps.rows": 8,
    "traps.columns": 8,
    "target.pattern": "4x4",
    "sequence.load_ms": 10,
    "sequence.exposure_ms": 5,
}


def write_lab(path, changes=None):
    """Write a small lab that is fast to simulate, with `changes`, and return its path."""
    settings = SMALL_LAB | (changes or {})
    Path(path).write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items()))
    return str(path)


def import_experiment(file):
    """Import the only experiment in `file` of repository/."""
    from artiq.tools import file_import, get_experiment

    return get_experiment(file_import(str(PROJECT_ROOT / "repository" / file)))


class ExperimentHarness:
    def __init__(self, directory, changes=None, devices=None, **crate):
        from artiq.frontend.artiq_run import DummyCCB, DummyScheduler
        from artiq.master.databases import DatasetDB
        from artiq.master.worker_db import DatasetManager

        self.folder = directory
        self.lab_file = write_lab(directory / "lab.toml", changes)
        self.scheduler = DummyScheduler()
        self.devices = create_device_manager(simulated_crate(**crate) | (devices or {}))
        self.devices.virtual_devices = {"scheduler": self.scheduler, "ccb": DummyCCB()}
        self.stored = DatasetDB(str(directory / "datasets.mdb"))
        self.datasets = DatasetManager(self.stored)
        # A master receives copies. With a shared list, each appended value would appear twice.
        self.datasets._broadcaster.publish = lambda change: self.stored.update(deepcopy(change))

    @property
    def core(self):
        return self.devices.get("core")

    @property
    def results(self):
        return self.datasets.local

    def build(self, experiment, **arguments):
        from artiq.language.environment import ProcessArgumentManager

        if isinstance(experiment, str):
            experiment = import_experiment(experiment)
        return experiment((self.devices, self.datasets, ProcessArgumentManager(arguments), {}))

    def prepare(self, experiment, **arguments):
        instance = self.build(experiment, **{"seed": 1, **arguments})
        instance.prepare()
        return instance

    def run(self, experiment, **arguments):
        prepared = self.prepare(experiment, **arguments)
        prepared.run()
        return prepared

    def log(self):
        return LogReader(self.folder / self.results["pca.log_file"])

    def close(self):
        self.devices.close_devices()
        self.stored.close_db()
