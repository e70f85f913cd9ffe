"""The command's connection to a Dask cluster, which ends with a message if the cluster fails."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from typing import Any

import dask
import distributed
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from fastenkf._support.errors import InputError, check_count

_VERSION = version("fastenkf")
# How long the cluster may be without workers. The setting is Dask's, which by default has no limit.
_PATIENCE_SETTING, _PATIENCE = "distributed.scheduler.no-workers-timeout", "60s"


@contextmanager
def connect(address: str | None, workers: int | None) -> Iterator[distributed.Client]:
    """A client of the scheduler at `address`, or else of so many new local `workers`."""
    with ExitStack() as stack:
        # The observations travel in the graph, so that they outlive any worker.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"})
        )
        # The client would log the traceback of a failure that the command reports in a line.
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        cluster = address
        if cluster is None:
            cluster = stack.enter_context(local_cluster(check_count("--workers", workers)))
        try:
            # A default client that fails to connect changes Dask's scheduler when it is collected.
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot connect to the scheduler {cluster}: {error}") from None
        stack.enter_context(client.as_current())
        watch = _Watch(client)
        try:
            watch.wait_for_a_worker()
            _check_versions(client)
            with watch.cancelling_without_workers():
                yield client
        except distributed.KilledWorker:
            raise MemoryError(
                "several workers died on the same block; give them more memory or fewer threads"
            ) from None
        except (NoWorkerError, NoValidWorkerError) as error:
            # The scheduler has a limit of its own, which may end before ours.
            raise _no_workers_error(error.timeout, "the scheduler") from None
        except Exception as error:
            # What a lost scheduler raises depends on the call that meets the loss.
            if isinstance(error, CancelledError) or client.status != "running":
                raise watch.failure() from None
            raise


def local_cluster(workers: int, **options: Any) -> distributed.LocalCluster:
    """Worker processes of one thread each, which listen on the loopback address only."""
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", silence_logs=logging.ERROR,
        dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options,
    )  # fmt: skip


class _Watch:
    """Gives up on a cluster that stays without workers."""

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._gave_up = client, False
        given = dask.config.get(_PATIENCE_SETTING, None) or _PATIENCE
        self._patience = dask.utils.parse_timedelta(given)

    def wait_for_a_worker(self, stop: threading.Event | None = None) -> None:
        """Raises `CancelledError` if none comes in time."""
        if self._client.nthreads():
            return
        print(f"fastenkf: waiting up to {self._patience:g} s for a worker", file=sys.stderr)
        deadline, stop = time.monotonic() + self._patience, stop or threading.Event()
        while not stop.wait(self._interval) and not self._client.nthreads():
            if time.monotonic() > deadline:
                self._gave_up = True
                raise CancelledError

    @contextmanager
    def cancelling_without_workers(self) -> Iterator[None]:
        stop = threading.Event()
        threading.Thread(target=self._keep_watch, args=[stop], daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def failure(self) -> OSError:
        if not self._gave_up:
            return ConnectionError("the scheduler has gone, or has cancelled the analysis")
        return _no_workers_error(self._patience, "this command")

    @property
    def _interval(self) -> float:
        return min(1.0, self._patience / 4)

    def _keep_watch(self, stop: threading.Event) -> None:
        # If the scheduler goes, or the client is closed, the client cancels the work itself.
        with suppress(Exception):
            with suppress(CancelledError):
                while not stop.wait(self._interval):
                    self.wait_for_a_worker(stop)
            # Again and again, since the command may be between two computations.
            while not stop.wait(self._interval):
                keys = list(self._client.futures)
                self._client.cancel([distributed.Future(key, self._client) for key in keys])


def _no_workers_error(seconds: float, whose_limit: str) -> TimeoutError:
    return TimeoutError(
        f"the cluster has had no worker for {seconds:g} s; "
        f"Dask's setting {_PATIENCE_SETTING} for {whose_limit} allows more time"
    )


def _check_versions(client: distributed.Client) -> None:
    for address, theirs in client.run(version, "fastenkf", on_error="return").items():
        # A worker that has just gone gives an error of its connection, and no answer.
        if theirs != _VERSION and not isinstance(theirs, OSError):
            found = f"version {theirs}" if isinstance(theirs, str) else "none"
            raise InputError(f"every worker needs fastenkf {_VERSION}, but {address} has {found}")
