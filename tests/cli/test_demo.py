"""The demo on a machine that cannot load liblsl."""

import os
import re

import pytest
from support.commands import fresh_rtdssp


@pytest.mark.slow
def test_the_demo_needs_no_lsl(tmp_path):
    (tmp_path / "pylsl.py").write_text("raise RuntimeError('liblsl cannot be loaded')")
    path = os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH"))))
    with fresh_rtdssp("demo", "--seconds", 2, "--no-monitor", env=os.environ | {"PYTHONPATH": path}) as demo:
        output = demo.finish()
    assert re.search(r"tcp://\S+ -> rtdssp -> tcp://", output)
    assert float(re.search(r"suppression +([\d.]+) dB\n", output)[1]) > 10
    assert 70 < float(re.search(r"signal kept +([\d.]+) %", output)[1]) < 130
