"""Status for machines: Prometheus metrics at /metrics and a health check at /health."""

import json
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rtdssp.errors import UserError
from rtdssp.service.status import Status
from rtdssp.streams.listening import refuse_shadowing

_COUNTERS = {
    "samples_in": "Samples received.",
    "samples_out": "Samples published on the live outputs.",
    "samples_skipped": "Samples received but left out of the live outputs.",
    "samples_missing": "Samples that never arrived.",
    "gaps": "Gaps and clock resets in the input.",
    "late_blocks": "Blocks published after the latency budget.",
    "postponed_refreshes": "Refreshes of the filter put off to catch up.",
    "connections": "Times that the source was found.",
    "malformed_messages": "Input messages dropped as malformed.",
}
_AVERAGES = (
    ("trials_accepted", "Trials in the average.", "n_accepted"),
    ("trials_rejected", "Trials left out of it.", "n_rejected"),
    ("average_snr", "The cleaned average's RMS over that of its noise.", "snr"),
)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for name, count in asdict(status.counts).items():
            yield CounterMetricFamily(f"rtdssp_{name}", _COUNTERS[name], count)
        for name, text, value in (
            ("healthy", "1 while samples flow and every recording is being written.", not status.problems),
            ("input_rate_hertz", "Samples a second, as they arrive.", status.rate),
            ("rank", "Components being removed.", status.filter.rank),
            ("suppression_decibels", "Power removed from the median channel.", status.filter.suppression_db),
            (
                "signal_kept",
                "The share of the source space's field that passes the filter.",
                status.filter.kept,
            ),
            (
                "signal_warning",
                "1 while the filter costs too much signal.",
                bool(status.filter.signal_warning),
            ),
            ("signal_in_doubt", "1 while signal may go with new interference.", status.filter.in_doubt),
            (
                "interference_left",
                "What remains, over the ongoing activity's amplitude. NaN if the method does not tell.",
                status.filter.left,
            ),
            ("interference_warning", "1 while much interference is left.", bool(status.filter.left_warning)),
            ("bad_channels", "Channels left out of the filter.", len(status.filter.bads)),
            ("bypassed", "1 while the output is not cleaned.", status.filter.bypassed),
            ("latency_median_seconds", "From arrival to publication, recently.", status.latency_median),
            ("latency_p99_seconds", "The 99th percentile of the same.", status.latency_p99),
            ("latency_budget_seconds", "The max-latency setting.", status.budget),
        ):
            yield GaugeMetricFamily(f"rtdssp_{name}", text, float(value))
        if status.head_distance is not None:
            yield GaugeMetricFamily(
                "rtdssp_head_distance_meters",
                "How far the head is from where it started.",
                status.head_distance,
            )
            yield GaugeMetricFamily("rtdssp_head_limit_meters", "The head-limit setting.", status.head_limit)
        written = CounterMetricFamily(
            "rtdssp_recorded_samples", "Samples written to a file.", labels=["file"]
        )
        lost = CounterMetricFamily("rtdssp_unrecorded_samples", "Samples that a file lacks.", labels=["file"])
        for recording in status.recordings:
            written.add_metric([recording.path], recording.n_written)
            lost.add_metric([recording.path], recording.n_lost)
        yield from (written, lost)
        for name, text, attribute in _AVERAGES if status.filter.averages is not None else ():
            family = GaugeMetricFamily(f"rtdssp_{name}", text, labels=["condition"])
            for average in status.filter.averages or ():
                family.add_metric([average.name], getattr(average, attribute))
            yield family


@contextmanager
def serve_metrics(host: str, port: int, status: Callable[[], Status]) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            match self.path.partition("?")[0]:
                case "/metrics":
                    self._reply(200, "text/plain; version=0.0.4; charset=utf-8", generate_latest(registry))
                case "/health":
                    latest = status()
                    body = json.dumps({"state": latest.state, "problems": latest.problems}).encode()
                    self._reply(503 if latest.problems else 200, "application/json", body)
                case _:
                    self._reply(404, "text/plain", b"See /metrics and /health.\n")

        def _reply(self, code: int, content_type: str, body: bytes) -> None:
            self.send_response(code)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Keep scrapes out of the log."""

    class Server(ThreadingTCPServer):
        daemon_threads = True
        allow_reuse_address = os.name != "nt"  # on Windows it would let two servers share the port

        def handle_error(self, request: object, client_address: object) -> None:
            """A scraper that hangs up is no news."""

    try:
        refuse_shadowing(host, port)
        server = Server(("" if host == "*" else host, port), Handler)
    except OSError as error:
        raise UserError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}. Choose another port."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
