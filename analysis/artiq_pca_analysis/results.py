"""The fits, predictions and trends of one group of cycles."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from artiq_pca.errors import InputError
from artiq_pca.statistics import Estimate
from artiq_pca_analysis.advice import SettingOption, advise
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.loss_fit import LossFit, NothingToFit, fit_losses, withhold_inherited_keys
from artiq_pca_analysis.science import LifetimeFit, NothingMeasured, SurvivalQuery, fit_lifetime
from artiq_pca_analysis.trends import compute_trends


@dataclass(eq=False)
class GroupResults:
    """The results of one group. Each is computed on first access and cached."""

    data: Data
    max_plans: int | None = None
    question: SurvivalQuery = field(default_factory=SurvivalQuery)

    @cached_property
    def species_analyses(self) -> list[Self]:
        """The results of each species alone. With one species, that is this object itself."""
        return [replace(self, data=view) for view in self.data.species] or [self]

    @cached_property
    def fit(self) -> LossFit | None:
        """The loss budget. None if no plan was followed by an image, and for two species at once."""
        if self.data.species:
            return None
        try:
            return fit_losses(self.data, most_plans=self.max_plans, post_select=self.question.post_select)
        except NothingToFit:
            return None

    @property
    def fits(self) -> list[LossFit]:
        """The loss budget of each species. Empty if no plan was followed by an image."""
        fits = [analysis.fit for analysis in self.species_analyses if analysis.fit]
        if len(fits) == 2 and (lab := self.data.runs[0].lab):
            fits[0] = withhold_inherited_keys(fits[0], fits[1], lab)
        return fits

    @property
    def has_valid_fits(self) -> bool:
        """Whether there is a loss budget that is not dominated by misreads."""
        return bool(self.fits) and not any(fit.misreads_matter for fit in self.fits)

    @property
    def is_predictable(self) -> bool:
        """Whether most cycles sorted a fresh load into the default target, as the predictions assume."""
        cycles = self.data.cycles
        return bool(((cycles["loading"] == "fresh") & (cycles["target"] == 0)).mean() > 0.5)

    @cached_property
    def options(self) -> list[SettingOption]:
        """The predictions of `advise`. Empty for mixed settings, invalid fits, or a planner that is not
        installed.
        """
        if not self.has_valid_fits or self.data.is_mixed or not self.is_predictable:
            return []
        try:
            return advise(self.data, self.fits)
        except InputError:
            return []

    @cached_property
    def lifetime(self) -> LifetimeFit | None:
        """The decay in the science images, if the hold time was scanned and the fit is determined."""
        if self.data.species:
            return None
        try:
            fit = fit_lifetime(self.data, post_select=self.question.post_select)
        except NothingMeasured:
            return None
        if fit.is_determined:
            return fit
        return None

    @property
    def is_decay_vacuum_loss(self) -> bool:
        """False if the loss budget does not accept `lifetime` as the vacuum lifetime."""
        return self.fit is None or self.fit.has_science_lifetime

    @cached_property
    def trends(self) -> dict[str, list[Estimate]]:
        """The statistics against time."""
        return compute_trends(self.data)
