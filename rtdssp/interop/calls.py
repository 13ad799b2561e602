"""What ``clean`` and ``fit`` share: their checks, their record, and how much they say."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.methods.options import Options
from rtdssp.movement.poses import pose_in, read_destination, read_positions
from rtdssp.report.html import check_page
from rtdssp.service.head.plan import Plan
from rtdssp.service.settings.fields import FilterSettings

_ARGUMENTS = ("sensors", "forward", "source_space", "window", "verbose", "report")
_OF_CLEAN = ("head_pos", "destination")
_INSTEAD = {
    "leadfield": "Pass an mne.Forward as forward=, or use rtdssp.dssp(data, leadfield) for arrays.",
    **dict.fromkeys(
        ("bad", "bads", "picks", "exclude"), 'All MEG sensors are used, except those in info["bads"].'
    ),
    **dict.fromkeys(("n_components", "n_proj"), "The number of components to remove is rank=."),
    "copy": "The input is never changed.",
}
_LONG = 2.0  # seconds of work after which a bar appears


def options_of(call: str, given: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in (name for name in given if name not in known):
        close = get_close_matches(name, [*known, *_ARGUMENTS, *_OF_CLEAN * (call == "clean")], 1)
        hint = f'Did you mean "{close[0]}"?' if close else f"help(rtdssp.{call}) lists them."
        raise UserError(f'rtdssp.{call} has no argument "{name}". {_INSTEAD.get(name, hint)}')
    return Options(**given)


def check_instance(call: str, inst: Any) -> None:
    import mne

    if isinstance(inst, str | Path):
        raise UserError(f"{call} takes what MNE has read, not a path: rtdssp.{call}(mne.io.read_raw(path)).")
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise UserError(
            f"{call} takes one Raw, Epochs or Evoked, not {type(inst).__name__}. For arrays use rtdssp.dssp."
        )
    if isinstance(inst, mne.io.BaseRaw):
        sample = inst.get_data(stop=1, verbose="error")
    else:
        sample = inst.data if isinstance(inst, mne.Evoked) else inst.preload and inst.get_data(copy=False)
    if np.iscomplexobj(sample):
        raise UserError(
            f"the data is complex. Call rtdssp.{call} before apply_hilbert, or whatever made it so."
        )


def page_of(report: str | Path | None, events: Sequence[str], is_raw: bool) -> Path | None:
    page = None if report is None else Path(report).expanduser()
    check_page(page, events)
    if not all(isinstance(name, str) for name in events) or (events and not is_raw):
        raise UserError("report_events takes names of a Raw's annotations or triggers, such as 'spike'.")
    if page and page.exists():
        raise UserError(f"{page} exists. Choose another name for the report, or delete it.")
    return page


def plan_of(inst: Any, head_pos: Any, destination: Any) -> Plan | None:
    """As in MNE, a destination alone moves a head that has stayed at its recorded position."""
    import mne

    if head_pos is None and destination is None:
        return None
    if not isinstance(inst, mne.io.BaseRaw):
        raise UserError("head_pos and destination are for a Raw. Clean that, and then cut the epochs.")
    if head_pos is None:
        if (pose := pose_in(inst.info)) is None:
            raise UserError(
                "the recording has no head position to move from. Give its positions as head_pos."
            )
        head_pos = [[inst.first_time, *mne.transforms.rot_to_quat(pose[:3, :3]), *pose[:3, 3], 1, 0, 0]]
    return Plan(read_positions(head_pos), None if destination is None else read_destination(destination))


def title_of(inst: Any) -> str:
    path = next(iter(getattr(inst, "filenames", ())), None) or getattr(inst, "filename", None)
    return Path(path).name if path else type(inst).__name__


def not_a_field(entry: Any) -> str:
    return f'the {entry.kind} of "{entry.comment}" is no field, so it is copied as it is'


def history_of(
    sensors: Any, forward: Any, source_space: Any, window: float, options: Options, moves: bool = False
) -> str:
    """Return the start of the record, as the command would write it. An object is named by its type."""
    geometry = {
        name: None
        if value is None
        else kind(value if isinstance(value, str | Path) else type(value).__name__)
        for name, kind, value in (
            ("sensors", str, sensors),
            ("forward", Path, forward),
            ("source_space", str, source_space),
        )
    }
    numbers = {name: np.asarray(value).item() for name, value in asdict(options).items()}
    others = {"window": float(window), "compensate_movement": moves}
    return FilterSettings.parse({}).model_copy(update=geometry | numbers | others).history()


@contextmanager
def progress_bar(title: str, verbose: Any) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to tell the work done and its total. Unasked, only long, watched work shows."""
    import mne
    from tqdm import tqdm

    with mne.use_log_level(verbose):  # which checks it, and keeps the level if it is None
        is_wanted = logging.getLogger("mne").getEffectiveLevel() <= logging.INFO
    is_watched = verbose is not None or "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    layout, delay = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}", _LONG * (verbose is None)
    with tqdm(
        desc=title, total=1, bar_format=layout, delay=delay, disable=not (is_wanted and is_watched)
    ) as bar:

        def show(n_done: int, total: int) -> None:
            bar.update(n_done / max(total, 1) - bar.n)

        yield show
        show(1, 1)
