"""Fit independent hazards to atom losses: an atom with exposure x survives with probability exp(-h . x).

The log-likelihood is concave in h, and depends on the survivors only through their summed exposure.
"""

import numpy as np
from scipy import optimize, special

from artiq_pca.array_types import Floats, Ints
from artiq_pca.statistics import CONFIDENCE_LEVEL, Estimate

# The decrease of the log-likelihood at the ends of a profile interval.
LOG_LIKELIHOOD_DROP = float(special.chdtri(1, 1 - CONFIDENCE_LEVEL)) / 2
# Keeps the likelihood finite where a trial step sets every hazard of a lost atom to zero.
MIN_HAZARD = 1e-12
MAX_STEPS = 200
TOLERANCE = 1e-7
# A cause with fewer lost atoms than this over all the data is an optimiser residual, and is set to 0.
NEGLIGIBLE_ATOM_COUNT = 1e-3


class HazardModel:
    """The fit to all atoms' summed exposure to each cause, and a row of exposures for each lost atom.

    `lost_counts` gives the number of lost atoms that each row stands for; the default is 1.
    """

    def __init__(
        self, total_exposure: Floats, lost_exposure: Floats, lost_counts: Floats | Ints | None = None
    ) -> None:
        self.exposed = total_exposure > 0
        # Scale each hazard to the number of atoms that it loses, which conditions the optimisation.
        self._unit = 1 / np.where(self.exposed, total_exposure, 1)
        self._lost_exposure, row_indices = np.unique(lost_exposure * self._unit, axis=0, return_inverse=True)
        self._row_counts = np.bincount(row_indices.ravel(), lost_counts)
        self._survivor_exposure = np.maximum(1 - self._row_counts @ self._lost_exposure, 1e-9)
        self._lost_count = float(self._row_counts.sum())
        self._scaled_hazards, self._min_cost = self._minimise_cost(
            np.full(len(self._unit), self._lost_count / len(self._unit))
        )
        self._scaled_hazards[self._scaled_hazards < NEGLIGIBLE_ATOM_COUNT] = 0

    @property
    def hazards(self) -> Floats:
        """The maximum-likelihood hazard of each cause; 0 for a cause with no exposure."""
        return np.where(self.exposed, self._scaled_hazards * self._unit, 0)

    def estimate_hazard(self, cause: int, scatter: float = 1.0) -> Estimate:
        """Return the hazard with its profile-likelihood interval, valid near zero and for correlated causes.

        `scatter` is the ratio of the variance of the losses to that of independent atoms.
        """
        if not self.exposed[cause]:
            return Estimate(0.0, 0.0, np.inf)

        def compute_excess_cost(value: float) -> float:
            start = np.maximum(self._scaled_hazards, 0.1)
            start[cause] = value
            return self._minimise_cost(start, cause)[1] - self._min_cost - scatter * LOG_LIKELIHOOD_DROP

        best = float(self._scaled_hazards[cause])
        step = 2 + 2 * np.sqrt(self._lost_count)
        while compute_excess_cost(best + step) < 0:
            step *= 2
        high = optimize.brentq(compute_excess_cost, best, best + step, rtol=1e-4)
        if best > 0 and compute_excess_cost(0) > 0:
            low = optimize.brentq(compute_excess_cost, 0, best, rtol=1e-4)
        else:
            low = 0.0
        return Estimate(best, low, high).scale_by(float(self._unit[cause]))

    def compute_correlation_matrix(self) -> Floats:
        """Return the correlations of the estimates. Near -1, only the sum of two causes is determined."""
        covariance = np.linalg.inv(self._compute_derivatives(self._scaled_hazards)[1])
        standard_errors = np.sqrt(np.diag(covariance))
        return covariance / np.outer(standard_errors, standard_errors)

    def _compute_cost(self, hazards: Floats) -> float:
        """Return the negative log-likelihood of `hazards`."""
        loss_probability = -np.expm1(-self._lost_exposure @ hazards - MIN_HAZARD)
        return float(self._survivor_exposure @ hazards - self._row_counts @ np.log(loss_probability))

    def _compute_derivatives(self, hazards: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian of the cost."""
        total = self._lost_exposure @ hazards + MIN_HAZARD
        odds = np.exp(-total) / -np.expm1(-total)
        curvature = (self._lost_exposure.T * (self._row_counts * odds * (1 + odds))) @ self._lost_exposure
        # The small ridge term replaces the bound at zero when two causes are degenerate.
        ridge = np.eye(len(hazards)) / (10 + 10 * self._lost_count) ** 2 + 1e-12 * np.diag(np.diag(curvature))
        return self._survivor_exposure - (self._row_counts * odds) @ self._lost_exposure, curvature + ridge

    def _minimise_cost(self, start: Floats, fixed: int | None = None) -> tuple[Floats, float]:
        """Minimise the cost from `start`, holding the cause `fixed` constant. Return the hazards and the
        cost.

        Uses Newton's method, with each step a non-negative least-squares problem.
        """
        hazards = start
        cost = self._compute_cost(start)
        free = np.arange(len(start)) != fixed
        for _ in range(MAX_STEPS):
            # `cost` is always that of `hazards`, which stay at or above zero; each step lowers it.
            gradient, curvature = self._compute_derivatives(hazards)
            cholesky_factor = np.linalg.cholesky(curvature[np.ix_(free, free)])
            right_hand_side = cholesky_factor.T @ hazards[free] - np.linalg.solve(
                cholesky_factor, gradient[free]
            )
            step = np.zeros_like(hazards)
            step[free] = optimize.nnls(cholesky_factor.T, right_hand_side, maxiter=100)[0] - hazards[free]
            # Stopping short of zero keeps the next curvature finite.
            step *= 0.999
            while (
                -gradient @ step > TOLERANCE
                and self._compute_cost(hazards + step) > cost + 0.1 * gradient @ step
            ):
                step /= 2
            if -gradient @ step <= TOLERANCE:
                break
            hazards = hazards + step
            cost = self._compute_cost(hazards)
        return hazards, cost
