"""What the monitor is told when it falls behind."""

from support.service import running, sample
from support.streams import PATIENCE, Sender, new_address, wait_for

from rtdssp.monitor import tap
from rtdssp.monitor.messages import Samples
from rtdssp.service.processor import Command


def test_a_full_queue_drops_samples_but_no_note(monkeypatch):
    monkeypatch.setattr(tap, "_MAX_BYTES", 0)
    source = new_address("zmq")
    with running(source, new_address("zmq")) as service, Sender(source, sample().info) as sender:
        watcher, told = tap.Tap(service), []
        service.observers.append(watcher.observe)
        for stop, note in ((200, "missed"), (400, "later")):
            sender.send(*sample().blocks(100, stop - 200, stop))
            wait_for(lambda stop=stop: service.status().counts.samples_out == stop)
            service.command(Command("note", text=note)).result(PATIENCE)
            told += [news for news in watcher.news() if isinstance(news, Samples)]
    assert [(news.raw.shape[1], news.gap) for news in told] == [(100, None), (100, 100)]
    assert "rtdssp/note missed" in [marker.text for marker in told[1].markers]
