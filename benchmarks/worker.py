"""Run one method on one file, in a process of its own, and save labels, time and memory."""

import argparse
import importlib
import resource
import sys
import time
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

# Scanpy 1.11 calls this on the arrays that pynndescent 0.8 returns.
sparse.csr_array.getnnz = lambda self, axis=None: sparse.csr_matrix(self).getnnz(axis)


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def peak_memory():
    """The most bytes that this process has held. On Linux, rusage would count its parent's too."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", help="module.function")
    parser.add_argument("input")
    parser.add_argument("output", type=Path, help="folder for one <seed>.npz a seed")
    parser.add_argument("--k", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--warm-up", help="file to run first, untimed, so that imports and JIT are paid")
    args = parser.parse_args()

    module, name = args.method.split(".")
    method = getattr(importlib.import_module(module), name)
    if args.warm_up:
        method(ad.read_h5ad(args.warm_up), args.k)(0)
    adata = ad.read_h5ad(args.input)
    adata.obs = adata.obs.drop(columns="region", errors="ignore")
    start = clocks()
    run = method(adata, args.k)
    shared = clocks() - start
    args.output.mkdir(parents=True, exist_ok=True)
    for seed in args.seeds:
        start = clocks()
        result = run(seed)
        wall, cpu = shared + clocks() - start
        if not isinstance(result, dict):
            result = {"labels": pd.factorize(np.asarray(result))[0]}
        np.savez(args.output / f"{seed}.npz", wall=wall, cpu=cpu, peak=peak_memory(), **result)


if __name__ == "__main__":
    main()
