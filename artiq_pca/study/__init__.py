"""Monte Carlo sweeps: tasks, batches, the results file and the workers."""

from artiq_pca.study.runner import collect
from artiq_pca.study.tasks import Result, sweep

__all__ = ["Result", "collect", "sweep"]
