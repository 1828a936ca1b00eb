"""A Dask cluster of two processes on this machine."""

from contextlib import contextmanager

import joblib


@contextmanager
def on_dask(folder):
    """Send joblib's work to a new cluster, whose files go in `folder`."""
    import dask
    from distributed import Client, LocalCluster
    from distributed.utils import get_mp_context

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "local_directory": str(folder)}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}

    # Imports are most of a worker's time. So a fresh process makes them once, and every worker is forked from it.
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["distributed", "cpkit", "pytest"])
        with LocalCluster(**settings, **quiet) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
            yield
