"""Run each measurement in a process of its own, and take medians."""

import itertools
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent


def launch(script: str, *arguments: object, ranks: int = 1, python: str = "", **env: str) -> Any:
    """Run a worker of this folder, and return what it reports."""
    command = [python or sys.executable, str(HERE / script), *map(str, arguments)]
    if ranks > 1:
        beside = Path(sys.executable).with_name("mpiexec")
        command = [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks), *command]
    env = os.environ | {"OMP_NUM_THREADS": "1"} | env
    result = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(result.stdout.splitlines()[-1])


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    """Return the median of each quantity."""
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def peak_megabytes() -> float:
    """Return the peak resident memory of this process. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
