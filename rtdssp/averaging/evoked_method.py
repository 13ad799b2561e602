"""The papers' methods behind one call, for channels in any units of which some are bad."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray, as_matrix
from rtdssp.averaging.cost import findings_of
from rtdssp.averaging.subtractor import removed_by
from rtdssp.engine.components import Components
from rtdssp.engine.dssp import cleaned_whole
from rtdssp.engine.findings import Findings, Kept
from rtdssp.errors import UserError
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.anc import anc
from rtdssp.methods.csp import csp
from rtdssp.methods.etdm import etdm
from rtdssp.methods.options import Options
from rtdssp.methods.pcem import pcem
from rtdssp.methods.ppce import ppce
from rtdssp.methods.result import Result
from rtdssp.methods.ssp import ssp

#: The methods that clean each trial before it is averaged, given the number of samples before its event.
EACH_TRIAL: dict[str, Callable[[FloatArray, int], Result]] = {
    "pcem": lambda epoch, n_before: pcem(epoch),
    "ppce": ppce,
    "etdm": lambda epoch, n_before: etdm(epoch),
    "ppce-etdm": etdm,
}


@dataclass(frozen=True, eq=False)
class _Explained(Result):
    """The result of a method that itself tells why it removes what it does, and for how long."""

    findings: Findings | None = None


@dataclass(frozen=True, eq=False)
class EvokedMethod:
    """A method and what it needs. The rows of its data are the sensors, then any other reference channels."""

    name: str
    scale: FloatArray  # brings the rows to one unit
    leadfield: FloatArray  # of the sensors, in the data's units
    options: Options
    n_before: int = 0
    references: tuple[int, ...] = ()
    sfreq: float | None = None
    _subspaces: dict[bytes, SignalSubspace] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.options.check(len(self.leadfield))
        if self.name in ("ppce", "ppce-etdm") and self.n_before < 2:
            raise UserError(
                f"{self.name} learns the rhythm from the samples before the event, and the epoch has none. "
                "Begin it a few cycles earlier, as in --epoch -0.3,0.5."
            )

    def clean(
        self, data: FloatArray, good: BoolArray, artifact: FloatArray | None = None, n_averaged: int = 1
    ) -> Result:
        """Clean the ``good`` sensors of a mean of ``n_averaged`` trials. Other rows are not changed."""
        rows = np.flatnonzero(good)
        if len(rows) < 2:
            raise UserError("fewer than two channels are good.")
        scale = self.scale[rows, None]
        findings = None
        if self.name == "dssp":
            samples = as_matrix(data[rows] * scale, "data")
            result, findings = cleaned_whole(
                samples, self._subspace(rows), self.options, n_averaged, self.sfreq
            )
            patterns = np.zeros((len(data), findings.patterns.shape[1]))
            patterns[rows] = findings.patterns / scale
            findings = replace(findings, patterns=patterns)
        else:
            result = self._run(data[rows] * scale, rows, None if artifact is None else artifact[rows] * scale)
        sensors = rows < len(self.leadfield)
        cleaned, matrix = data.copy(), np.eye(len(data))
        cleaned[rows[sensors]] = (result.cleaned / scale)[sensors]
        matrix[np.ix_(rows[sensors], rows)] = (result.matrix * scale.T / scale)[sensors]
        return _Explained(cleaned, result.cosines, result.rank, matrix, result.kept, result.left, findings)

    def findings(self, result: Result) -> Findings:
        """Return what the user is shown of a result's filter."""
        if isinstance(result, _Explained) and result.findings is not None:
            return result.findings
        n_sensors = len(self.leadfield)
        removal = removed_by(result.matrix).rescaled(self.scale)
        found = findings_of(removal, self._subspace(np.arange(n_sensors)), self.name)
        # The mean of the trials' own filters has no few patterns that could be shown.
        patterns = found.patterns[:, :0] if self.name in EACH_TRIAL else found.patterns
        return replace(found, patterns=patterns / self.scale[:n_sensors, None])

    def kept_by(self, removal: Components) -> Kept:
        """Return what passes a filter that acts all the time."""
        subspace = self._subspace(np.arange(len(self.leadfield)))
        return findings_of(removal.rescaled(self.scale), subspace, self.name).kept

    def _subspace(self, rows: np.ndarray) -> SignalSubspace:
        if (key := rows.tobytes()) not in self._subspaces:
            if len(self._subspaces) > 1:  # one is of all the sensors, and one of the good ones
                self._subspaces.clear()
            self._subspaces[key] = SignalSubspace(self.leadfield[rows] * self.scale[rows, None])
        return self._subspaces[key]

    def clean_together(
        self,
        averages: Sequence[FloatArray],
        good: BoolArray,
        artifact: FloatArray | None = None,
        n_averaged: int = 1,
    ) -> Result:
        """Clean several averages end to end, which gives one filter for them all."""
        if self.name == "csp" and artifact is not None:
            artifact = np.tile(artifact, len(averages))
        return self.clean(np.hstack(averages), good, artifact, n_averaged)

    def _run(self, data: FloatArray, rows: np.ndarray, artifact: FloatArray | None) -> Result:
        if self.name in EACH_TRIAL:
            return EACH_TRIAL[self.name](data, self.n_before)
        if self.name == "anc":
            references = np.flatnonzero(np.isin(rows, self.references))
            if self.references and not len(references):
                raise UserError("every reference channel is bad.")
            return anc(data, references if self.references else None)
        if artifact is None:
            raise UserError("no artifact-only trial has come.")
        return (csp if self.name == "csp" else ssp)(data, artifact, self.options.rank)
