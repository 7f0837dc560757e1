"""Measure the AOD's frequencies and amplitudes, and write them to a new lab file."""

import logging
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from artiq.language.core import TerminationRequested
from artiq.language.environment import BooleanValue, EnumerationValue, NumberValue

from artiq_pca.alignment.methods import DEFAULT_METHOD, METHODS, SPOTS_PER_LINE, TOLERANCE_SITES
from artiq_pca.errors import InputError
from artiq_pca.experiments import master_directory
from artiq_pca.experiments.apparatus import Apparatus
from artiq_pca.experiments.arguments import LabExperiment, create_count_widget
from artiq_pca.experiments.lab_source import LAB_FILE, find_lab, locate_file, locate_lab
from artiq_pca.experiments.run_storage import write_proposal

if TYPE_CHECKING:
    from artiq_pca.alignment.procedure import LabAlignment

logger = logging.getLogger(__name__)


class AlignAod(LabExperiment):
    """Align the AOD"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.add_argument(
            "method",
            EnumerationValue(list(METHODS), DEFAULT_METHOD),
            "Light: pictures of the lit tweezer. THIS CAN DAMAGE AN EMCCD, unless a filter dims it. "
            "Atoms: the atoms that it knocks out, imaged with the tweezer dark. That is safe for any camera, "
            "but alone it does not even out the comb.",
        )
        # The editor shows a group's heading even while the group is folded, and a tooltip only on request.
        self.add_argument(
            "allow_em_gain",
            BooleanValue(False),
            "A method with light is refused while the camera reports an EM gain. Tick this if a filter "
            "makes it safe. Only andor-sdk2 and hamamatsu cameras report their gain, so check any other.",
            "Light can damage an EMCCD",
        )
        self.add_argument(
            "spots",
            create_count_widget(SPOTS_PER_LINE, minimum=10),
            "Spots of each row and column in one pass.",
        )
        self.add_argument(
            "tolerance",
            NumberValue(TOLERANCE_SITES, min=0.01, max=0.5, step=0.01, precision=2),
            "The miss, in sites, that may be left. A grid whose turn against the AOD causes more is "
            "described as turned, and then needs the planner auto.",
        )
        self.add_lab_arguments("t1", "t2")

    def prepare(self) -> None:
        """Load the lab configuration, and reject it if the RF back end cannot play a move."""
        from artiq_pca.experiments.align_executor import CoreStepExecutor
        from artiq_pca.rf.compiler import Compiler

        self._timing_changes = self.get_lab_changes()
        lab = find_lab(self.lab_file, self._timing_changes)
        Compiler(lab)
        self.apparatus = Apparatus(self, lab, seed=self.seed or None, ideal=self.ideal)
        self.executor = CoreStepExecutor(self.apparatus, self.allow_em_gain)

    def run(self) -> None:
        """Run the alignment, write the new lab file, and propose its changes for the original file."""
        from artiq_pca.alignment.procedure import align_lab

        lab = self.apparatus.lab
        self.record_arguments(lab, self.apparatus.seed)
        options = {"spots_per_line": self.spots, "tolerance_sites": self.tolerance, "say": print}
        try:
            calibrations = self.apparatus.load_calibrations()
            result = align_lab(self.executor, lab, calibrations, self.method, **options)
        except TerminationRequested:
            print("Stopped. No lab file was written.")
            return
        path = self._save_lab_file(result)
        self._record_results(result)
        print(*result.report(), sep="\n")
        for warning in result.get_warnings():
            logger.warning("%s", warning)
        if result.rejection_reason:
            raise InputError(f"{result.rejection_reason} What was measured is in {path}.")
        self.set_dataset("pca.alignment.lab_file", str(path), broadcast=True)
        print(f"Wrote {path}. To try it, give it as lab_file.")
        write_proposal(self, result.changes | self._timing_changes)  # the timing that was verified

    def _save_lab_file(self, result: "LabAlignment") -> Path:
        source = locate_lab(self.lab_file)
        original_path = source.path or locate_file(LAB_FILE)
        if source.is_temporary:  # the master deletes its checkouts
            original_path = master_directory.MASTER_DIRECTORY / original_path.name
        if self.apparatus.virtual_lab is None:
            origin_suffix = ""
        else:
            origin_suffix = ", in the virtual lab"
        rid = self.apparatus.scheduler.rid
        origin = f"Aligned by RID {rid} on {datetime.now():%Y-%m-%d at %H:%M}{origin_suffix}."
        try:
            return result.save(original_path, origin)
        except OSError as error:
            logger.warning(
                "The new lab file goes with the results, since it cannot go beside the old: %s", error
            )
            return result.save(self.apparatus.get_result_path(self, ".toml"), origin)

    def _record_results(self, result: "LabAlignment") -> None:
        from artiq_pca.alignment.result import Alignment

        for aod_id, part in enumerate(result.parts, 1):
            prefix = f"aod_{aod_id}." if aod_id > 1 else ""
            for name, value in part.compute_metrics().items():
                self.set_dataset(f"pca.summary.{prefix}{name}", value)
            if isinstance(part, Alignment):
                for name, mhz in zip(("rows", "columns"), part.frequency_map.mhz, strict=True):
                    self.set_dataset(f"pca.alignment.{prefix}{name}_mhz", mhz)
            if find_spec("matplotlib"):
                from artiq_pca.alignment.plot import draw_alignment

                suffix = f"-aod{aod_id}.png" if len(result.parts) > 1 else ".png"
                draw_alignment(part).savefig(self.apparatus.get_result_path(self, suffix))
