"""What the benchmark commands share: folders, environments, worker processes, scoring."""

import argparse
import os
import re
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from peers import ENVIRONMENT
from sklearn.metrics import adjusted_rand_score

import hkc

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
WORK = Path(os.environ.get("HKC_BENCH", HERE / "out")).resolve()
HER2 = ("A1", "B1", "C1", "D1", "E1", "F1", "G2", "H1")
DLPFC = (*range(151507, 151511), *range(151669, 151677))

# Beside Scanpy 1.11, pynndescent 0.8 needs the line in `worker.py`. SpaGCN uses `.A`, gone in SciPy 1.14,
# and its Louvain crashes with igraph 1.0.
REQUIREMENTS = {
    "leiden": "scanpy==1.11.5 squidpy==1.8.2 igraph leidenalg spatialleiden==0.4.0 harmonypy",
    "banksy": "pybanksy==1.3.5 pynndescent<0.6",
    "cellcharter": "torch==2.13.0 cellcharter==0.3.7 scvi-tools==1.4.2",
    "spagcn": "torch==2.13.0 SpaGCN==1.2.7 scanpy>=1.10 scipy>=1.11,<1.14 pynndescent<0.6 "
    "setuptools<80 opencv-python-headless igraph==0.11.8 python-igraph==0.11.8 louvain==0.8.2",
    "ikpykit": "ikpykit==0.4.0 anndata",
    "graphst": "torch==2.13.0 GraphST==1.1.1 scanpy==1.11.5 POT scikit-misc pynndescent<0.6",
    "nichepca": "torch==2.13.0 nichepca==0.0.1 scanpy==1.11.5 igraph leidenalg pynndescent<0.6",
    "infercnvpy": "infercnvpy igraph leidenalg",
    "harmonics": "harmonics-bio==1.1.0",
}
#: What the docs call each folder of sections.
SETS = {"sections": "Tuning set", "more": "Selection set", "further": "Other studies"}


def parser(description):
    """The arguments that the scripts on real sections share."""
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore", UserWarning)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "folders",
        nargs="*",
        type=Path,
        help="folders of h5ad with labels in `obs['region']`; by default HER2 and DLPFC are downloaded",
    )
    return parser


def section_path(name, folders=()):
    """A section by its name: from one of `folders`, or downloaded."""
    for folder in (*folders, WORK / "downloaded"):
        if (path := folder / f"{name}.h5ad").exists():
            return path.resolve()
    study, _, section = name.partition("_")
    if study not in ("her2", "dlpfc"):
        raise SystemExit(f"{name}.h5ad is in none of the folders, and cannot be downloaded.")
    path.parent.mkdir(parents=True, exist_ok=True)
    getattr(hkc.datasets, study)(section).write_h5ad(path)
    return path


def labelled(folders):
    """The labelled sections of each folder, by the folder's name."""
    if not folders:
        names = [f"her2_{section}" for section in HER2] + [f"dlpfc_{section}" for section in DLPFC]
        return {"downloaded": list(map(section_path, names))}
    found = {folder.resolve().name: sorted(folder.resolve().glob("*.h5ad")) for folder in folders}
    return {
        SETS.get(name, name): [path for path in paths if "region" in ad.read_h5ad(path).obs]
        for name, paths in found.items()
    }


def study_of(path):
    """The first word of a file's name, after any that only says what it holds or which platform it is from."""
    return re.sub(r"^(pcs|visium|xenium)_", "", path.stem).split("_")[0]


def scored(adata):
    """Mask of the spots that have a published region, and the number of regions."""
    region = adata.obs["region"]
    mask = (region.notna() & (region != "undetermined")).to_numpy()
    return mask, region[mask].nunique()


def accuracy(adata, labels):
    mask = scored(adata)[0]
    return adjusted_rand_score(adata.obs["region"][mask], np.asarray(labels)[mask])


def attributes(adata):
    """Some sections come as components alone."""
    return "X_pca" if adata.X is None else None


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_of(function):
    """The most GB that Python and NumPy allocate during a call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e9
    finally:
        tracemalloc.stop()


def python_of(environment):
    """The interpreter of a peer's environment, which is built on first use."""
    folder = WORK / "envs" / environment
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[environment].split()], check=True)
        (folder / "ready").touch()
    return python


def thread_environment(threads):
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
    return os.environ | dict.fromkeys(names, str(threads)) | {"MPLBACKEND": "agg"}


def run(method, path, folder, *, k, seeds=(0,), threads=1, warm_up=None, reuse=False, timeout=None):
    """One record a seed that finished; what went wrong with the others is in `folder/log.txt`."""
    files = {seed: folder / f"{seed}.npz" for seed in seeds}
    if not reuse:
        for file in files.values():
            file.unlink(missing_ok=True)
    if missing := [str(seed) for seed, file in files.items() if not file.exists()]:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "log.txt").open("w") as log:
            try:
                peer = method in ENVIRONMENT
                command = [python_of(ENVIRONMENT[method]) if peer else sys.executable, HERE / "worker.py"]
                command += [f"{'peers' if peer else 'ours'}.{method}", path, folder, "--seeds", *missing]
                command += ["--k", str(k)] if k else []
                command += ["--warm-up", warm_up] if warm_up else []
                env = thread_environment(threads)
                subprocess.run(command, env=env, cwd=folder, stdout=log, stderr=log, timeout=timeout, check=True)
            except subprocess.SubprocessError as error:
                print(error, file=log)
                print(f"{method} did not finish on {Path(path).name}: see {log.name}", file=sys.stderr)
    return load(folder, seeds)


def load(folder, seeds):
    return [dict(np.load(file)) for seed in seeds if (file := folder / f"{seed}.npz").exists()]


def publish(name, table, digits=2):
    """Print a table, and write it between its two markers in the docs."""
    text = table.to_markdown(floatfmt=f".{digits}f").replace(" nan ", "   – ")
    print(f"\n{name}\n{text}", flush=True)
    place = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        new, found = place.subn(lambda old: f"{old[1]}\n{text}\n\n{old[2]}", page.read_text(encoding="utf-8"))
        if found:
            page.write_text(new, encoding="utf-8")


def publish_figure(name, figure, dpi=110):
    figure.savefig(DOCS / "results" / f"{name}.png", dpi=dpi, bbox_inches="tight")
