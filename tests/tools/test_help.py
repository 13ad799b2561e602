import subprocess
import sys
from pathlib import Path


def test_the_imaging_benchmark_answers_help_without_running():
    tool = Path(__file__).parents[2] / "tools/bench_imaging.py"
    result = subprocess.run([sys.executable, tool, "--help"], capture_output=True, text=True, check=True)
    assert result.stdout.startswith("usage:") and "median" not in result.stdout
