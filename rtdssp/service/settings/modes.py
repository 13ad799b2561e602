"""Which settings go with which method and mode. One that would have no effect is refused."""

from collections.abc import Collection
from typing import Literal, get_args

from rtdssp.service.settings.types import ArtifactSource

Method = Literal["dssp", "tsss", "csp", "ssp", "anc", "pcem", "ppce", "etdm", "ppce-etdm"]
METHODS: tuple[str, ...] = get_args(Method)

_CONTINUOUS_METHODS = ("dssp", "tsss", "ssp", "anc")
_CONTINUOUS_ONLY = ("window", "load-filter", "save-filter")
_LOCKED_ONLY = (
    "trigger-above", "trigger-below", "condition", "epoch", "baseline", "band", "reject", "save-average",
    "out-average",
)  # fmt: skip
_METHODS_OF = {
    "n-signal": ("dssp",),
    **dict.fromkeys(("n-in", "n-out", "threshold", "load-filter", "save-filter"), ("dssp", "tsss")),
    "window": ("dssp", "tsss", "anc"),
    "rank": ("dssp", "tsss", "csp", "ssp"),
    "artifact": ("csp", "ssp"),
    "reference": ("anc",),
}
_ADD_EVENTS = 'Add --events with a trigger channel, such as --events "STI 014", or with markers'


def _check_movement(given: Collection[str]) -> None:
    if "compensate-movement" not in given:
        if idle := [name for name in ("head-pos", "destination") if name in given]:
            raise ValueError(f"--{idle[0]} is for movement compensation. Add --compensate-movement")
    elif "events" in given:
        raise ValueError(
            "--compensate-movement is for continuous data. Drop --events, and average the output afterwards"
        )
    if "head-pos" in given and "head-stream" in given:
        raise ValueError(
            "--head-pos and --head-stream both say where the head's positions come from. Keep one"
        )


def check_mode(method: str, given: Collection[str], artifact: ArtifactSource | None) -> None:
    """Raise ``ValueError`` unless the settings named in ``given`` make sense together."""
    _check_movement(given)
    if "events" in given:
        if method == "tsss":
            raise ValueError("tsss cleans a continuous stream, not an average. Drop --events, or use dssp")
        if idle := [name for name in _CONTINUOUS_ONLY if name in given]:
            raise ValueError(
                f"with --events the filter comes from the average, so --{idle[0]} cannot apply. Drop it"
            )
    elif method not in _CONTINUOUS_METHODS:
        raise ValueError(f"{method} works on stimulus-locked trials. {_ADD_EVENTS}")
    elif idle := [name for name in _LOCKED_ONLY if name in given]:
        raise ValueError(f"--{idle[0]} is for stimulus-locked trials. {_ADD_EVENTS}")
    elif artifact and artifact.code:
        raise ValueError(f"--artifact {artifact} names an event code. {_ADD_EVENTS}")
    for name, methods in _METHODS_OF.items():
        if name in given and method not in methods:
            raise ValueError(f"--{name} is for --method {' or '.join(methods)}, and the method is {method}")
    # SSP on a stream reports how much of the source space it leaves, and the monitor images averages in it.
    uses_space = method == "dssp" or ("monitor" in given if "events" in given else method == "ssp")
    if "source-space" in given and not uses_space:
        raise ValueError(f"{method} does not use a source space here. Drop --source-space, or use dssp")
    if "forward" in given and method == "tsss":
        raise ValueError("tsss needs no lead field, so --forward cannot apply. Drop it, or use dssp")
    if method == "csp" and (artifact is None or artifact.point):
        raise ValueError(
            "csp needs the time course of an artifact-only run. Give its recording (--artifact FILE) "
            "or its event code (--artifact code:2)"
        )
    if method == "ssp" and artifact is None:
        raise ValueError(
            "ssp needs the interference beforehand. Give a recording of it (--artifact FILE) "
            "or its position (--artifact point:x,y,z)"
        )
