"""Timing, memory, and running the peers."""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


class Timing(NamedTuple):
    seconds: float
    answer: Any


class Row(NamedTuple):
    """One line of the results. `target` is a number with the ">" or "<" that it must satisfy, if any."""

    work: str
    ours: str
    against: str
    figure: float
    unit: str
    target: str


def timed(work: Callable[[], Any]) -> Timing:
    """The best of up to 5 runs, or 50 of quick work, stopping after 10 seconds."""
    seconds: list[float] = []
    while sum(seconds) < 10 and (len(seconds) < 5 or (len(seconds) < 50 and sum(seconds) < 2)):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return Timing(min(seconds), answer)


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def faster(work: str, ours: Timing, name: str, peer: Timing | None, target: float | None, tolerance: float) -> Row:
    """How many times faster we are, once the answers are seen to agree."""
    limit = "" if target is None else f">{target}"
    if peer is None:
        return Row(work, duration(ours.seconds), f"{name}: skipped, not installed", np.nan, "× faster", limit)
    require_agreement(ours, peer, name, tolerance)
    against = f"{name}: {duration(peer.seconds)}"
    return Row(work, duration(ours.seconds), against, peer.seconds / ours.seconds, "× faster", limit)


def require_agreement(ours: Timing, peer: Timing, name: str, tolerance: float) -> None:
    np.testing.assert_allclose(np.ravel(ours.answer), np.ravel(peer.answer), rtol=0, atol=tolerance, err_msg=name)


def costlier(work: str, ours: Timing, name: str, base: Timing, target: float) -> Row:
    """How many times one of our own tasks costs another."""
    figure, limit = ours.seconds / base.seconds, f"<{target}"
    return Row(work, duration(ours.seconds), f"{name}: {duration(base.seconds)}", figure, "× the time", limit)


def allocated(work: Callable[[], Any]) -> int:
    """The most bytes that the work holds at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def process_memory(name: str, work: Callable[..., Any], *arguments: Any, target: float) -> Row:
    """The peak resident memory of a new process, with the interpreter, the imports and the data."""
    # A fork server is small, where a child of this process would start with its peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        seconds, gigabytes = pool.submit(_with_peak, work, arguments).result()
    return Row(name, duration(seconds), "", gigabytes, " GB", f"<{target}")


def _with_peak(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[float, float]:
    start = time.perf_counter()
    work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak / 1e9


def in_r(work: str, df: pd.DataFrame) -> Timing | None:
    return _external(["Rscript", str(HERE / "peers.R"), work], df) if shutil.which("Rscript") else None


def in_environment(peer: str, df: pd.DataFrame, *arguments: str) -> Timing | None:
    """Run a Python peer, which `make benchmark` has put in an environment of its own."""
    python = Path("output") / peer / "bin" / "python"
    return _external([str(python), str(HERE / f"{peer}_peer.py"), *arguments], df) if python.exists() else None


def _external(command: list[str], df: pd.DataFrame) -> Timing | None:
    with tempfile.TemporaryDirectory() as folder:
        df.to_csv(path := Path(folder) / "data.csv", index=False)
        run = subprocess.run([*command, str(path)], stdout=subprocess.PIPE, text=True, check=False)
    if run.returncode == 3:
        return None
    run.check_returncode()
    seconds, *answer = map(float, run.stdout.strip().splitlines()[-1].split())
    return Timing(seconds, answer)
