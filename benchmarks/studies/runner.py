"""Repeat an analysis on simulated data: seeded, parallel and resumable."""

import re
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

BATCH = 100
RUNS = 1000  # The papers' usual number.


class Outcome(NamedTuple):
    """What one run says of one quantity. Fields that do not apply stay None."""

    estimate: float | None = None
    truth: float | None = None
    se: float | None = None
    covered: bool | None = None
    rejected: bool | None = None
    width: float | None = None


Outcomes = dict[str, Outcome]


@dataclass(frozen=True)
class Cell:
    """One method on one design. Cells that name the same design see the same data sets.

    ``simulate(random_state=rng)`` gives a data set, and ``analyse(df, seed)`` its outcomes by quantity.
    """

    design: str
    method: str
    simulate: Callable[..., pd.DataFrame]
    analyse: Callable[[pd.DataFrame, int], Outcomes]
    runs: int = RUNS


def run_cells(
    cells: Sequence[Cell], folder: Path, *, seed: int = 0, n_jobs: int = 1, label: str = "runs"
) -> Iterator[pd.DataFrame]:
    """Run the batches that ``folder`` lacks, then give each cell's records, a row a run and quantity."""
    batches = [_batches(cell, folder / f"seed-{seed}") for cell in cells]
    wanted = {path: (cell, runs) for cell, own in zip(cells, batches) for path, runs in own.items()}
    # Early runs first, so that an interrupted study has something of every cell.
    missing = sorted((path for path in wanted if not path.exists()), key=lambda path: wanted[path][1].start)
    tasks = (delayed(_run_batch)(*wanted[path], seed) for path in missing)
    with tqdm(desc=label, total=len(wanted), initial=len(wanted) - len(missing), unit="batch") as progress:
        for records, path in zip(Parallel(n_jobs, return_as="generator", batch_size=1)(tasks), missing):
            _save(records, path)  # Here, since a cluster's workers may not share this disk.
            progress.update()
    return (pd.concat(map(pd.read_csv, paths), ignore_index=True) for paths in batches)


def _batches(cell: Cell, folder: Path) -> dict[Path, range]:
    folder = folder.joinpath(*(re.sub(r"[^\w=.-]+", "_", name) for name in (cell.design, cell.method)))
    ranges = (range(start, min(start + BATCH, cell.runs)) for start in range(0, cell.runs, BATCH))
    return {folder / f"{runs.start}-{runs.stop}.csv": runs for runs in ranges}


def _save(records: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    records.to_csv(partial, index=False)
    partial.replace(path)  # An interruption leaves a whole batch or none.


def _run_batch(cell: Cell, runs: range, seed: int) -> pd.DataFrame:
    columns = ["run", "quantity", *Outcome._fields, "failure", "warning", "seconds"]
    records = pd.DataFrame([row for run in runs for row in _run_once(cell, run, seed)], columns=columns)
    return records.astype(dict.fromkeys(Outcome._fields, float))


def _run_once(cell: Cell, run: int, seed: int) -> list[dict]:
    """Give a row for each outcome, after one for the fit itself, which is there even if it failed."""
    start = time.thread_time()
    rng = np.random.default_rng([seed, zlib.crc32(cell.design.encode()), run])
    df = cell.simulate(random_state=rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcomes, failure = cell.analyse(df, int(rng.integers(2**32))), None
            _check(outcomes, caught)
        except Exception as error:
            outcomes, failure = {}, repr(error)
    warning = repr(caught[0].message) if caught else None
    fit = {"quantity": "fit", "failure": failure, "warning": warning, "seconds": time.thread_time() - start}
    return [{"run": run, **fit}, *({"run": run, "quantity": name, **own._asdict()} for name, own in outcomes.items())]


def _check(outcomes: Outcomes, caught: list[warnings.WarningMessage]) -> None:
    """A fit that returned has still failed if it did not converge, or gave no number."""
    for warning in caught:
        # Not its subclass for a separated cause model, which leaves the fit sound.
        if warning.category.__name__ == "ConvergenceWarning":
            raise ArithmeticError(str(warning.message))
    if not np.isfinite([x for outcome in outcomes.values() for x in outcome if x is not None]).all():
        raise ArithmeticError("An estimate or its standard error is not finite.")
