"""What the status line and the metrics say of the signal and the head."""

import math
from dataclasses import replace
from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families
from support.streams import free_port

from rtdssp.service.metrics import serve_metrics
from rtdssp.service.processor import Report
from rtdssp.service.status import Ledger

WELL = replace(Ledger(0.05).snapshot(()), state="running", filter=Report(rank=3, kept=0.981))
HARMED = replace(WELL, filter=Report(rank=17, kept=0.31, signal_warning="Lower --rank."))


def gauges(status):
    port = free_port()
    with (
        serve_metrics("127.0.0.1", port, lambda: status),
        urlopen(f"http://127.0.0.1:{port}/metrics") as page,
    ):
        families = text_string_to_metric_families(page.read().decode())
        return {sample.name: sample.value for family in families for sample in family.samples}


def test_the_status_line_says_how_much_is_kept():
    assert "| kept 98 % |" in str(WELL) and "RISK" not in str(WELL)


def test_a_warning_of_lost_signal_leads_the_status_line():
    assert str(HARMED).startswith("SIGNAL AT RISK, kept 31 % |") and str(HARMED).endswith("Lower --rank.")


def test_the_metrics_say_how_much_is_kept():
    for status, expected in ((WELL, (0.981, 0)), (HARMED, (0.31, 1))):
        values = gauges(status)
        assert (values["rtdssp_signal_kept"], values["rtdssp_signal_warning"]) == expected


def test_a_doubtful_stretch_shows_while_it_lasts():
    doubtful = replace(WELL, filter=replace(WELL.filter, in_doubt=True))
    assert "| kept 98 %, in doubt |" in str(doubtful)
    assert [gauges(status)["rtdssp_signal_in_doubt"] for status in (WELL, doubtful)] == [0, 1]


def test_what_is_left_is_shown_where_it_is_known_and_leads_the_line_when_it_is_much():
    little, much, everything = (
        replace(WELL, filter=replace(WELL.filter, left=left, left_warning="Compare." * (left > 1)))
        for left in (0.24, 29.0, math.inf)
    )
    assert "left" not in str(WELL) and math.isnan(gauges(WELL)["rtdssp_interference_left"])
    assert "| left 0.2 |" in str(little) and str(everything).startswith("NOT CLEANED |")
    assert str(much).startswith("INTERFERENCE LEFT, 29.0 times |") and str(much).endswith("Compare.")
    values = [
        [gauges(s)[f"rtdssp_interference_{name}"] for name in ("left", "warning")] for s in (little, much)
    ]
    assert values == [[0.24, 0], [29, 1]]


def test_the_head_is_shown_once_it_is_known_and_warned_of_beyond_the_limit():
    assert "head" not in str(WELL).lower() and "rtdssp_head_distance_meters" not in gauges(WELL)
    near, far = replace(WELL, head_distance=0.0012), replace(WELL, head_distance=0.0071)
    assert "| head 1.2 mm" in str(near) and "MOVED" not in str(near)
    assert str(far).startswith("HEAD MOVED 7.1 mm |") and "MOVED" not in str(replace(far, head_limit=0.01))
    assert gauges(far)["rtdssp_head_distance_meters"] == 0.0071
