"""COPASI's stochastic time courses, without the data frame that basico builds for each path."""

from collections.abc import Collection, Mapping

import basico
import COPASI
import numpy as np

from benchmarks.cases import Case
from benchmarks.worker import Refused


def _refusal() -> Refused:
    return Refused(" ".join(COPASI.CCopasiMessage.getAllMessageText().split()).rstrip("."))


class Copasi:
    """A model and a method. The method is named as in ``COPASI.CTaskEnum``."""

    def __init__(self, sbml: str, case: Case, method: str) -> None:
        self.case, self.document = case, basico.load_model_from_string(sbml)
        model = self.document.getModel()
        # Amounts are molecules, even where the file leaves their unit as SBML's default mole.
        model.setQuantityUnit("#", COPASI.CCore.Framework_Concentration)
        # A law is the whole propensity: otherwise COPASI corrects x(x − 1) a second time.
        model.setModelType(COPASI.CModel.ModelType_stochastic)
        model.forceCompile()

        self.task = self.document.getTask("Time-Course")
        wanted = getattr(COPASI.CTaskEnum, f"Method_{method}")
        self.task.setMethodType(wanted)
        assert self.task.getMethod().getSubType() == wanted, f"COPASI did not take {method}"
        problem = self.task.getProblem()
        problem.setDuration(case.t_end)
        problem.setStepNumber(case.points - 1)
        problem.setAutomaticStepSize(False)
        problem.setOutputEvent(False)
        problem.setTimeSeriesRequested(False)
        # With a seed of ours, every repeat would be the same path.
        self.set({"Max Internal Steps": 2**31 - 1, "Use Random Seed": False})

        species = {s.getSBMLId(): s for s in model.getMetabolites()}
        counts = [species[s].getValueReference().getCN() for s in case.model.species]
        self.output, _ = basico.create_data_handler(counts, model=self.document)
        self.document.addInterface(self.output)

    def set(self, options: Mapping[str, float]) -> None:
        """Set options of the method, and check them, since basico passes over unknown names."""
        basico.set_task_settings(self.task, {"method": dict(options)})
        found = basico.get_task_settings(self.task, basic_only=False)["method"]
        for name, value in options.items():
            assert found.get(name) == value, f"COPASI did not take {name} = {value}"

    def make_deterministic(self, reactions: Collection[int]) -> None:
        """Partition the reactions, by their places in the model, for the RK-45 hybrid."""
        group = self.task.getMethod().getGroup("Deterministic Reactions")
        for place, index in enumerate(reactions):
            name = self.document.getModel().getReaction(index).getCN()
            group.addParameter("Reaction", COPASI.CCopasiParameter.Type_CN)
            group.getParameter(place).setCNValue(name)

    def prepare(self) -> None:
        """Initialise the task, which is needed once after any change of its settings."""
        if not self.task.initializeRaw(COPASI.CCopasiTask.OUTPUT_UI):
            raise _refusal()

    def run(self, n: int) -> np.ndarray:
        """Return counts over (path, time, species)."""
        earlier = self.output.getNumRowsDuring()  # it keeps the rows of every run
        for _ in range(n):
            if not self.task.processRaw(True):
                raise _refusal()
        rows = [self.output.getNthRow(i) for i in range(earlier, self.output.getNumRowsDuring())]
        return np.array(rows).reshape(n, self.case.points, -1)
