"""The complete analysis of one group of cycles."""

from functools import cached_property
from typing import Any

from artiq_pca_analysis.findings import build_findings
from artiq_pca_analysis.results import GroupResults


class GroupAnalysis(GroupResults):
    """The numerical results of one group, with the findings that are derived from them."""

    @cached_property
    def findings(self) -> list[str]:
        """The sentences that describe the cycles."""
        return build_findings(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the findings, losses and options for JSON. A species view has only losses."""
        losses = {"losses": self.fit and self.fit.to_dict()}
        if self.data.species_name:
            return losses
        return {
            "findings": self.findings,
            **losses,
            "options": [option.to_dict() for option in self.options],
        }
