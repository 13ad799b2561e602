"""What the banner says. An alarm means that the page, the recording or the signal cannot be trusted."""

import math
from typing import Literal, NamedTuple

from rtdssp.service.status import Status
from rtdssp.streams import spans

_STALE = 2.0  # seconds


class Alert(NamedTuple):
    level: Literal["alarm", "caution"]
    title: str
    detail: str
    stale: bool = False  # the plots are not live
    topic: str = ""  # of the log's warnings that say the same


def alerts(status: Status | None, status_age: float, samples_age: float) -> list[Alert]:
    """Return the gravest first. ``samples_age`` is how old the last samples were at the latest status."""
    if status is None:
        return [Alert("caution", "Starting", "The service is preparing its filter.", stale=True)]
    found = [_interruption(status, status_age, samples_age)]
    found += [
        Alert("alarm", "Not recording", f"{r.file or r.path}: {r.problem}", topic=f"recording {r.path}")
        for r in status.recordings
        if r.problem
    ]
    report = status.filter
    if report.signal_warning:
        found.append(signal_alert(report.signal_warning))
    if report.left_warning:
        detail = report.left_warning.partition(": ")[2] or report.left_warning
        if report.left == math.inf:
            found.append(Alert("alarm", "Not cleaned", detail, topic="left"))
        else:
            found.append(Alert("caution", "Interference left", detail, topic="left"))
    if report.head_warning:
        is_lost = status.head_distance is None
        title, topic = ("Head lost", spans.HEAD_LOST) if is_lost else ("Head too far", spans.HEAD_FAR)
        found.append(Alert("caution", title, report.head_warning, topic=topic))
    if status.head_moved:
        distance, limit = 1e3 * (status.head_distance or 0), 1e3 * status.head_limit
        detail = f"It is {distance:.1f} mm from where it started, and the limit is {limit:g} mm."
        detail += " The outputs are compensated for that." * report.compensated
        found.append(Alert("caution", "Head moved", detail, topic="head"))
    if report.bypassed:
        found.append(Alert("caution", "Bypassed", "The outputs carry raw data."))
    if report.frozen:
        found.append(Alert("caution", "Frozen", "The filter is not learning, so new interference passes."))
    if report.silence:
        found.append(Alert("caution", "No stimulus", f"No event has come for {report.silence:.0f} s."))
    return [alert for alert in found if alert]


def signal_alert(warning: str) -> Alert:
    """A doubt is no finding, so it is no alarm."""
    if warning.startswith("signal may be partly lost"):
        return Alert("caution", "Signal in doubt", warning, topic="signal")
    return Alert("alarm", "Signal at risk", warning.removeprefix("SIGNAL IS LOST: "), topic="signal")


def _interruption(status: Status, status_age: float, samples_age: float) -> Alert | None:
    if status.state == "stopped":
        return Alert("alarm", "Service stopped", "Nothing is being cleaned or recorded.", stale=True)
    if status_age > _STALE + 1:
        return Alert("alarm", "Out of date", f"No word from the service for {status_age:.0f} s.", stale=True)
    if status.state == "unusable":
        return Alert(
            "alarm", "No data", "The new stream cannot be cleaned. The warning says why.", stale=True
        )
    if not status.counts.samples_out:
        return Alert("caution", "Waiting for data", "No sample has come from the source yet.", stale=True)
    if status.state == "waiting":
        return Alert("alarm", "No data", "The source is gone. The service is waiting for it.", True, "source")
    if status.state == "stalled" or samples_age > _STALE:
        return Alert("alarm", "No data", f"No sample has come for {samples_age:.0f} s.", True, "source")
    return None
