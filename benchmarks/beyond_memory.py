"""Ten million cells from zarr, on a cluster whose processes together may hold less than the matrix."""

import argparse
import os
import threading
import time

import anndata as ad
import harness
import numpy as np
import pandas as pd
import psutil
import zarr
from distributed import Client, LocalCluster
from sklearn.metrics import adjusted_rand_score

import hkc

PIECE = 250_000


def write(path, n):
    """Simulated pieces share their regions' shapes and biology; copies with shifted positions fill the tissue."""
    group = zarr.open_group(path, mode="w")
    piece = hkc.datasets.simulate(PIECE, 300, mean_counts=400)
    piece.X.indptr = piece.X.indptr.astype(np.int64)
    ad.io.write_elem(group, "X", piece.X, dataset_kwargs={"chunks": (2**21,)})
    for _ in range(1, copies := n // PIECE):
        ad.io.sparse_dataset(group["X"]).append(piece.X)
    side = np.ptp(piece.obsm["spatial"])
    shifts = side * np.column_stack(np.divmod(np.arange(copies), int(np.ceil(copies**0.5))))
    np.save(path / "xy.npy", (shifts[:, None] + piece.obsm["spatial"]).reshape(-1, 2))
    np.save(path / "truth.npy", np.tile(piece.obs["region"].cat.codes, copies))


def enforce(cap, peak):
    """End the run if this process and its workers together pass the cap."""
    me = psutil.Process()
    while True:
        family = [me, *me.children(recursive=True)]
        try:
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))
        except psutil.Error:
            continue
        if peak[0] > cap:
            print(f"{peak[0] / 1e9:.1f} GB is over the cap", flush=True)
            for process in family[1:]:
                process.kill()
            os._exit(1)
        time.sleep(0.2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10**7)
    parser.add_argument(
        "--cap", type=float, default=9, help="GB for the client, the scheduler and the workers together"
    )
    args = parser.parse_args()
    if not ((path := harness.WORK / f"cells_{args.cells}.zarr") / "truth.npy").exists():
        write(path, args.cells)
    stored, peak = zarr.open_group(path, mode="r")["X"], [0]
    threading.Thread(target=enforce, args=(args.cap * 1e9, peak), daemon=True).start()
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": args.cap * 1e9 / 4.5, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        adata = ad.AnnData(
            ad.experimental.read_elem_lazy(stored, chunks=(50_000, -1)), obsm={"spatial": np.load(path / "xy.npy")}
        )
        start = time.perf_counter()
        hkc.tl.hkc(adata, 6, n_jobs=2)
        seconds = time.perf_counter() - start
    row = {
        "Matrix, GB": (stored["data"].nbytes + stored["indices"].nbytes) / 1e9,
        "Cap, GB": args.cap,
        "Peak, GB": peak[0] / 1e9,
        "Seconds": seconds,
        "ARI": adjusted_rand_score(np.load(path / "truth.npy"), adata.obs["hkc"].cat.codes),
    }
    harness.publish("beyond_memory", pd.DataFrame([row], pd.Index([f"{adata.n_obs:,}"], name="Cells")))


if __name__ == "__main__":
    main()
