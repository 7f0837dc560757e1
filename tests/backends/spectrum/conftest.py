from importlib.util import find_spec

import pytest

from artiq_pca.jit import COMPILED


@pytest.fixture
def awg():
    """A factory of simulated AWGs with a lab's limits: the real service and spcm on the mock driver."""
    if find_spec("spcm") is None:  # importorskip would load the vendor's driver
        pytest.skip("spcm is not installed")
    from artiq_pca.backends.spectrum.simulated import SimulatedSpectrumService
    from artiq_pca.backends.spectrum_samples.simulated import SimulatedSamplesService

    services = []

    def make_service(lab, **options):
        if lab.rf.backend == "spectrum":
            services.append(SimulatedSpectrumService(lab, **options))
        elif COMPILED:
            services.append(SimulatedSamplesService(lab, **options))
        else:
            pytest.skip("samples need numba")
        return services[-1]

    yield make_service
    for service in services:
        service.close()
