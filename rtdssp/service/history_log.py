"""Telling the log of each entry in a stream's history."""

import logging
from collections import Counter

from rtdssp.service.history import Entry, History, Kind
from rtdssp.streams import spans

log = logging.getLogger(__name__)

#: The ``detail`` of an action that is taken from a recording's markers.
REPEATED = "repeated"
_OF_THE_HEAD = {
    spans.HEAD_LOST: "the head's position is known again",
    spans.HEAD_FAR: "the head is near enough to the destination again",
}


class HistoryLog:
    """Makes a ``history``, and logs what is entered in it."""

    def __init__(self, sfreq: float, live: bool = True) -> None:
        self.history = History(sfreq, self._tell)
        self._live = live
        self._n_gaps = self._n_missing = 0
        self._n_times: Counter[str] = Counter()  # that each warning has come
        self._said: dict[str, str] = {}  # the latest text on each topic
        self._told: set[str] = set()  # the topics that wait for their end

    def _tell(self, entry: Entry) -> None:
        subject, lasts = entry.subject, entry.stop is None
        match entry.kind:
            case Kind.GAP:
                self._gap(entry)
            case Kind.BAD if lasts:
                text = 'channel "%s" is left out of the filter: %s'
                log.warning(text, subject, entry.detail, extra={"topic": f"channel {subject}"})
            case Kind.BAD:
                log.info(
                    'channel "%s" is back in the filter', subject, extra={"resolves": f"channel {subject}"}
                )
            case Kind.SIGNAL if lasts:
                self._warn("signal", entry)
            case Kind.SIGNAL if not self.history.lasting(Kind.SIGNAL):
                kept = 100 * (self.history.kept or 0)
                self._clear(
                    "signal", f"the warning about lost signal has cleared: {kept:.0f} % of it is kept"
                )
            case Kind.SPAN if subject == spans.LEFT and lasts:
                self._warn("left", entry)
            case Kind.SPAN if subject == spans.LEFT:
                self._clear("left", "the warning about interference that is left has cleared")
            case Kind.SPAN if subject in _OF_THE_HEAD and lasts and self._live:  # a file's are summed up
                self._warn(subject, entry)
            case Kind.SPAN if subject in _OF_THE_HEAD:
                self._clear(subject, _OF_THE_HEAD[subject])
            case Kind.ACTION if entry.detail == REPEATED:
                level = logging.WARNING if subject == "bypass-on" else logging.INFO
                log.log(level, 'repeating the operator\'s "%s", as the recording marks it', subject)
            case Kind.CAUTION | Kind.DOUBT:
                log.warning("%s", subject)
            case Kind.WORST if not self._live and subject != self._said.get("left"):
                log.warning("%s", subject, extra={"topic": "left", "is_update": True})
            case Kind.LEARNING:
                log.info(
                    "the filter was learning new interference %s: compare that with the raw data",
                    subject,
                )
            case Kind.FILE if not entry.detail:  # a recorder tells of its own
                log.info("wrote %s", subject)

    def _warn(self, topic: str, entry: Entry) -> None:
        """One that comes and goes is told ever less often."""
        self._n_times[entry.subject] += 1
        if self._n_times[entry.subject].bit_count() == 1:
            log.warning("%s", entry.detail, extra={"topic": topic})
            self._told.add(topic)
            self._said[topic] = entry.detail

    def _clear(self, topic: str, text: str) -> None:
        if topic in self._told:
            self._told.remove(topic)
            log.info("%s", text, extra={"resolves": topic})

    def _gap(self, entry: Entry) -> None:
        if entry.n_missing:
            self._n_gaps, self._n_missing = self._n_gaps + 1, self._n_missing + entry.n_missing
            total = f", which makes {self._n_missing} in {self._n_gaps} gaps" * (self._n_gaps > 1)
            text = "a gap in the input: %d samples are missing%s"
            log.warning(text, entry.n_missing, total, extra={"same_as": "gap"})
        elif self._live:
            log.warning("a gap in the input: time jumps")
        else:
            log.info("the recording has a join at %.2f s", entry.start / self.history.sfreq)
