"""Where jobs run. Each function yields their attempts as they end."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from multiprocessing.pool import ThreadPool
from typing import Any

from libtbx.utils import Sorry

from rrr_cctbx.batch.attempt import Attempt, attempt
from rrr_cctbx.batch.jobs import Job

QUEUES = {"slurm": "SLURMCluster", "sge": "SGECluster"}
_NO_DASK = 'Dask is not installed. In the checkout of rrr_cctbx, run: pip install ".[dask]"'


def locally(jobs: Sequence[Job], workers: int) -> Iterator[Attempt]:
    with ThreadPool(workers) as pool:  # each thread waits for one process
        yield from pool.imap_unordered(attempt, jobs)


def on_scheduler(jobs: Sequence[Job], address: Any) -> Iterator[Attempt]:
    """``address`` is a Dask scheduler's, or a cluster object."""
    try:
        import distributed
    except ImportError:
        raise Sorry(_NO_DASK) from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Sorry(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {client.submit(attempt, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                ended = future.result()
            except Exception as error:  # lost workers, or workers without this package
                ended = Attempt(futures[future], "failed", f"Dask: {type(error).__name__}: {error}")
            yield ended


def on_queue(jobs: Sequence[Job], queue: str, workers: int) -> Iterator[Attempt]:
    """Keep ``workers`` jobs in a queue, with the settings of the user's jobqueue.yaml."""
    try:
        import dask_jobqueue
    except ImportError:
        raise Sorry(_NO_DASK) from None
    kind = getattr(dask_jobqueue, QUEUES[queue])
    if shutil.which(submit := kind.job_cls.submit_command) is None:
        raise Sorry(f"--queue {queue} needs {submit}, which is not on the PATH.")
    try:
        cluster = kind(scheduler_options=_scheduler_options(queue), silence_logs=logging.CRITICAL)
    except ValueError as error:
        raise Sorry(
            f"Set cores and memory under jobqueue.{queue} in ~/.config/dask/jobqueue.yaml: {error}"
        ) from None

    async def try_submission() -> None:
        """The cluster itself would retry a refused one for ever."""
        job = kind.job_cls(cluster.scheduler_address, name="trial", **cluster.new_spec["options"])
        await job.start()
        await job.close()

    with cluster:
        try:
            cluster.sync(try_submission)
        except (RuntimeError, ValueError) as error:
            raise Sorry(f"{submit} refused the worker's job: {error}") from None
        cluster.adapt(minimum_jobs=workers, maximum_jobs=workers)
        yield from on_scheduler(jobs, cluster)


def _scheduler_options(queue: str) -> dict[str, Any]:
    """The user's, and no web dashboard unless they ask for one."""
    import dask.config

    given = dask.config.get(f"jobqueue.{queue}.scheduler-options", None) or {}
    return {"dashboard": False, "dashboard_address": "127.0.0.1:0"} | given
