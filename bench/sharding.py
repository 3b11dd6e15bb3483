"""A sharded search beside a local one, also with a worker killed midway. Usage: sharding.py [UNITS ...]"""

import os
import signal
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import shapes
from distributed import Client, LocalCluster
from sklearn.metrics import adjusted_rand_score

from vmlmm import MLMM, distributed

OPTIONS = {"random_state": 0}
WORKERS, SHARDS = 2, 4


def timed(action):
    start = time.perf_counter()
    return action(), time.perf_counter() - start


@contextmanager
def two_workers():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        yield client


def shards(n, folder):
    """A table, and the Parquet files that hold it."""
    frame = pd.DataFrame(shapes.with_rare_cluster(n).Y, columns=[f"t{i}" for i in range(18)])
    paths = [Path(folder) / f"{n}-{shard}.parquet" for shard in range(SHARDS)]
    for shard, path in enumerate(paths):
        frame[shard * n // SHARDS : (shard + 1) * n // SHARDS].rename(index="g{}".format).to_parquet(path)
    return frame, paths


def compare(client, n, folder):
    frame, paths = shards(n, folder)
    (local, one), (_, two) = (
        timed(lambda t=t: MLMM(**OPTIONS, n_threads=t).fit(frame)) for t in (1, WORKERS)
    )
    cells, seconds = [f"{n:,}", f"{one:.1f}", f"{two:.1f}"], 0.0
    for kill in (False, True):
        workers = client.run(os.getpid)
        if kill:
            threading.Timer(seconds / 2, os.kill, (min(workers.values()), signal.SIGKILL)).start()
        found, seconds = timed(lambda: distributed.fit(MLMM(**OPTIONS), paths, client=client))
        agreement = adjusted_rand_score(local.labels_, found.labels.compute())
        client.wait_for_workers(WORKERS, timeout=60)
        assert (client.run(os.getpid) != workers) == kill
        cells.append(f"{seconds:.1f} (k {found.model.n_components_}, ARI {agreement:.4f})")
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| Units | Local, 1 thread | 2 threads | 2 workers | … one killed |\n|---|---|---|---|---|")
    with two_workers() as client, tempfile.TemporaryDirectory() as folder:
        for n in map(int, sys.argv[1:] or (100_000, 1_000_000)):
            compare(client, n, folder)
