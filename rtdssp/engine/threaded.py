"""The live filter as the service runs it, with the learner in a thread of its own."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings
from rtdssp.engine.form import margin_in_words
from rtdssp.engine.model import even_form
from rtdssp.engine.streaming import Result, StreamingDSSP
from rtdssp.engine.stretches import Stretches
from rtdssp.geometry.subspace import SignalSubspace

log = logging.getLogger(__name__)
_BACKLOG = 64  # tasks, which bounds the memory when the learner falls behind


class ThreadedDSSP(StreamingDSSP):
    """The output is that of ``StreamingDSSP``, bit for bit.

    A refresh takes effect at a sample fixed in advance. If that sample comes first, it waits.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        words, is_low = margin_in_words(even_form(self._subspace))
        if not (is_low or self._options.given):  # a low one has been warned of
            log.info("%s", words)

    @property
    def is_ready(self) -> bool:
        """False from the start or a reset until the first refreshes; true at once after ``load``."""
        return self._is_ready

    @property
    def removal(self) -> Components:
        """``matrix`` as the few components that it takes away, in the data's units."""
        return self._projector.installed().rescaled(1 / self._subspace.scale)

    def findings(self) -> Callable[[], Findings]:
        """Return a function that describes the present filter. It may be called later, in any thread."""
        return self._findings()

    @property
    def doubts(self) -> Stretches:
        """``doubtful``, of which the last may reach into the future."""
        return self._doubts.stretches

    @property
    def teaching(self) -> bool:
        """While this is False, samples are cleaned but teach nothing."""
        return self._teaching

    @teaching.setter
    def teaching(self, value: bool) -> None:
        self._teaching = value

    @property
    def subspace(self) -> SignalSubspace:
        return self._subspace

    def follow(self, moved: SignalSubspace) -> None:
        """From the next refresh on, judge by ``subspace.moved(leadfield)``. All that was learned stays."""
        self._subspace = moved
        self._learn(self._learner.model.follow, moved)
        self._learn(self._learner.reweigh)

    def reset(self) -> None:
        """Learn afresh, but keep the output's offsets, since someone is watching it."""
        earlier = self._projector
        super().reset()
        self._projector.continue_from(earlier, self._schedule.samples(self._window))

    def _warn_of_loss(self) -> None:
        """The service looks at ``findings`` itself, beside the samples' path."""

    @cached_property
    def _tasks(self) -> deque[Future[Any]]:
        return deque()

    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, thread_name_prefix="learner")

    def _learn(self, task: Callable[..., Result], *arguments: Any) -> Future[Result]:
        while self._tasks and (self._tasks[0].done() or len(self._tasks) > _BACKLOG):
            self._tasks.popleft().result()
        self._tasks.append(self._thread.submit(task, *arguments))
        return self._tasks[-1]

    def _wait(self) -> None:
        while self._tasks:
            self._tasks.popleft().result()
