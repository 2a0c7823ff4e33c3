"""Run each measurement in a process of its own, and take medians."""

import argparse
import itertools
import json
import math
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
#: The interpreter that `make bench` has given NGSolve, if there is one.
NGSOLVE_PYTHON = "".join(map(str, ROOT.glob(".venv-ngsolve/bin/python")))
#: A comparison starts no further round once it has taken this many seconds.
ROUND_LIMIT = 15
#: A virtual machine may hand its free memory back to the host, and then takes seconds for each
#: gigabyte that a program touches. So another process touches a gigabyte just before a measurement.
TOUCH_MEMORY = """
import mmap
pages = mmap.mmap(-1, 2**30, flags=mmap.MAP_PRIVATE)
pages.madvise(mmap.MADV_HUGEPAGE)
pages[::4096] = bytes(2**18)
"""


def launch(worker: str, *arguments: object, ranks: int = 1, python: str = "", **env: str) -> Any:
    """Run a module of `workers`, and return what it reports."""
    command = [python or sys.executable, "-m", f"benchmarks.workers.{worker}", *map(str, arguments)]
    if ranks > 1:
        beside = Path(sys.executable).with_name("mpiexec")
        command = [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks), *command]
    env = os.environ | {"OMP_NUM_THREADS": "1"} | env
    result = subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)
    if "BENCH_BUDGET" in env and abs(result.returncode) % 128 == signal.SIGALRM:
        return {"seconds": math.inf}
    result.check_returncode()
    return json.loads(result.stdout.splitlines()[-1])


def start_clock(is_warm: bool, comm: Any = None) -> float:
    """Return the time, when all ranks are ready and the machine has memory at hand.

    After the warm-up, a run that passes `BENCH_BUDGET` seconds is ended.
    """
    if is_warm and (comm is None or comm.rank == 0):
        subprocess.run([sys.executable, "-S", "-c", TOUCH_MEMORY], check=True)
    if comm is not None:
        comm.barrier()
    signal.setitimer(signal.ITIMER_REAL, float(os.environ.get("BENCH_BUDGET", 0)) * is_warm)
    return time.perf_counter()


def stop_clock(start: float) -> float:
    """Return the seconds since `start_clock`."""
    signal.setitimer(signal.ITIMER_REAL, 0)
    return time.perf_counter() - start


def race(
    runs: dict[Any, Callable[..., dict]],
    repeats: int,
    rivals: dict[Any, Any] | None = None,
    limit: float = ROUND_LIMIT,
) -> dict[Any, dict]:
    """Return the medians of measurements that take turns, so that a slow spell hits them all.

    One that is much slower than its rival is ended, and counts as infinitely slow. A comparison
    that has passed `limit` seconds is not repeated.
    """
    series: dict[Any, list] = {name: [] for name in runs}
    start = time.perf_counter()
    for _ in range(repeats):
        for name, run in runs.items():
            rival = series.get((rivals or {}).get(name))
            if not (series[name] and series[name][-1]["seconds"] == math.inf):
                budget = {"BENCH_BUDGET": str(1.3 * medians(rival)["seconds"])} if rival else {}
                series[name].append(run(**budget))
        if time.perf_counter() - start > limit:
            break
    return {name: medians(results) for name, results in series.items()}


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    """Return the median of each quantity."""
    return {key: statistics.median(run.get(key, math.inf) for run in runs) for key in runs[0]}


def peak_megabytes() -> float:
    """Return the peak resident memory of this process. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)


def run_studies(
    description: str | None, studies: list[Callable[[int, str], None]], repeats: int
) -> None:
    """Run the studies that the command line names. Each takes the repeats and NGSolve's Python."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--ngsolve", default=NGSOLVE_PYTHON, help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=repeats)
    parser.add_argument("--studies", nargs="+", default=list(by_name), choices=by_name)
    options = parser.parse_args()
    for name in options.studies:
        by_name[name](options.repeats, options.ngsolve)
