"""Markers about the stretches of a cleaned stream that are not clean.

A stretch begins and ends with a marker each, since its length is not known when it begins. If the service
dies within one, the recording still shows where it began.
"""

from rtdssp.streams.model import Marker

START, RESET, BYPASS, SKIPPED = "start", "reset", "bypass", "skipped"
#: Cleaned, but interference may be left. That is for the reader to judge, so it drops no epoch.
LEFT = "left"
#: Movement is compensated by the last good position, or with much noise. These drop no epoch either.
HEAD_LOST, HEAD_FAR = "head-lost", "head-far"

UNCLEANED = "rtdssp/uncleaned "
_NAMES = {reason: f"uncleaned {reason}" for reason in (START, RESET, BYPASS, SKIPPED)} | {
    LEFT: "interference-left",
    HEAD_LOST: HEAD_LOST,
    HEAD_FAR: HEAD_FAR,
}
_BEGINNINGS = {f"rtdssp/{name}": reason for reason, name in _NAMES.items()}
_ENDINGS = {f"rtdssp/end-{name}": reason for reason, name in _NAMES.items()}


def beginning(reason: str, time: float) -> Marker:
    return Marker(time, f"rtdssp/{_NAMES[reason]}")


def ending(reason: str, time: float) -> Marker:
    return Marker(time, f"rtdssp/end-{_NAMES[reason]}")


def begun_by(marker: Marker) -> str | None:
    """Return the reason of the stretch that a marker opens."""
    return _BEGINNINGS.get(marker.text)


def ended_by(marker: Marker) -> str | None:
    return _ENDINGS.get(marker.text)
