import pytest


@pytest.fixture
def make_desk(tmp_path, monkeypatch):
    from tests.experiments.harness import ExperimentHarness

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("artiq_pca.experiments.master_directory.MASTER_DIRECTORY", tmp_path)
    harnesses = []

    def create_harness(*arguments, **options):
        while harnesses:
            harnesses.pop().close()
        harnesses.append(ExperimentHarness(tmp_path, *arguments, **options))
        return harnesses[0]

    yield create_harness
    for desk in harnesses:
        desk.close()
