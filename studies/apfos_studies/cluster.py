"""Where a study runs: on processes of its own, or on the user's Dask cluster."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from numbers import Integral

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, get_client, get_worker
from distributed.comm.addressing import get_address_host
from distributed.deploy.cluster import Cluster as DaskCluster

from apfos_core.support.messages import InputError

_SECONDS_TO_CONNECT = 10  # A live scheduler answers far sooner.
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Dask's own setting hands every freed array back to the system, which slows training threefold.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@dataclass(frozen=True)
class Cluster:
    """The user's `client` or cluster, or a `scheduler`'s address, or so many local `workers`."""

    client: Client | DaskCluster | None = None
    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.client, self.scheduler, self.workers)) > 1:
            raise InputError("give only one of a client, a scheduler and a number of workers")
        if not isinstance(self.client, Client | DaskCluster | None):
            raise InputError(
                f"client: it should be a Dask Client or cluster, not {self.client!r:.60}; give an "
                "address as scheduler="
            )
        if not isinstance(self.scheduler, str | None):
            raise InputError(
                f"scheduler: it should be an address, not {self.scheduler!r:.60}; give a Dask "
                "Client or cluster as client="
            )
        if self.workers is not None and not (
            isinstance(self.workers, Integral) and self.workers >= 1
        ):
            raise InputError(
                f"workers: give 1 or more, as a whole number, not {self.workers!r:.60}"
            )

    @contextmanager
    def connected(self, tasks: int) -> Iterator[Client]:
        if self.client is not None:
            _require_usable(self.client)
        if isinstance(self.client, Client):
            yield self.client
        elif self.client is not None:
            # The cluster is the user's, so it stays open when this client closes.
            with Client(self.client, set_as_default=False) as client:
                yield client
        elif self.scheduler is not None:
            with _connect(self.scheduler) as client:
                yield client
        else:
            with _local(min(self.workers or CPU_COUNT, tasks)) as client:
                yield client


def own_place() -> int:
    """This worker's place on its machine. It is asked anew, since workers come and go."""
    return place_among(get_client().nthreads(), get_worker().address)


def place_among(workers: Iterable[str], address: str) -> int:
    """How many of the workers on the same machine have an earlier address."""
    host = get_address_host(address)
    return sum(each < address and get_address_host(each) == host for each in workers)


def _require_usable(given: Client | DaskCluster) -> None:
    """A client's status is a word, and a cluster's is a member of an enumeration."""
    if getattr(given.status, "name", given.status) in ("closing", "closed"):
        raise InputError("client: it has been closed; give one that is running")
    if given.asynchronous:
        raise InputError("client: it is asynchronous; give one that was made without that option")


def _connect(address: str) -> Client:
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None


@contextmanager
def _local(workers: int) -> Iterator[Client]:
    # A new process would run the user's script again, unless that is a package's __main__.
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    environment = dict(os.environ)
    try:
        with (
            dask.config.set(_LOCAL_SETTINGS),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # Each run keeps to solver.max_memory_gb by itself.
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    finally:
        main.__spec__ = spec
        # Dask hands its workers their variables through this process's own.
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
