"""What the benchmark commands share: folders, environments, worker processes, scoring."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from peers import ENVIRONMENT

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("HKC_DATA", HERE.parent.parent / "shared" / "data"))
RESULTS = HERE.parent / "docs" / "results"
WORK = Path(os.environ.get("HKC_BENCH", HERE / "out"))

#: Labelled section -> platform.
SECTIONS = {
    "dlpfc_151673": "Visium",
    "dlpfc_151674": "Visium",
    "pcs_dlpfc_151507": "Visium",
    "pcs_dlpfc_151669": "Visium",
    "pcs_breast_block_A": "Visium",
    "lymph_node_A1_protein": "Protein",
    "her2_A1": "HER2",
    "her2_B1": "HER2",
    "her2_D1": "HER2",
    "her2_H1": "HER2",
    "heart_4": "Other ST",
    "mob_rep12": "Other ST",
    "merfish_hypothalamus_-0.09": "MERFISH",
    "pcs_merfish_hypothalamus_-0.19": "MERFISH",
    "baristaseq_1": "Imaged cortex",
    "osmfish_cortex": "Imaged cortex",
    "starmap_mpfc_BZ5": "Imaged cortex",
    "starmap_visual": "Imaged cortex",
}

# Scanpy 1.11 cannot use pynndescent 0.8 on large data; SpaGCN uses `.A`, gone in SciPy 1.14,
# and its Louvain crashes with igraph 1.0.
REQUIREMENTS = {
    "leiden": "scanpy==1.11.5 squidpy==1.8.2 igraph leidenalg spatialleiden==0.4.0 pynndescent<0.6",
    "banksy": "pybanksy==1.3.5 pynndescent<0.6",
    "cellcharter": "torch==2.13.0 cellcharter==0.3.7 scvi-tools==1.4.2",
    "spagcn": "torch==2.13.0 SpaGCN==1.2.7 scanpy>=1.10 scipy>=1.11,<1.14 pynndescent<0.6 "
    "setuptools<80 opencv-python-headless igraph==0.11.8 python-igraph==0.11.8 louvain==0.8.2",
    "ikpykit": "ikpykit==0.4.0 anndata",
}


def section_path(name):
    return DATA / "sections" / f"{name}.h5ad"


def scored(adata):
    """Mask of the spots that have a published region, and the number of regions."""
    region = adata.obs["region"]
    mask = (region.notna() & (region != "undetermined")).to_numpy()
    return mask, region[mask].nunique()


def attributes(adata):
    """Some sections come as components alone."""
    return "X_pca" if adata.X is None else None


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
    """Print a table and keep it where the docs include it."""
    text = table.to_markdown(floatfmt=f".{digits}f").replace(" nan ", "   – ")
    print(f"\n{name}\n{text}", flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text + "\n")


def publish_figure(name, figure, dpi=110):
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=dpi, bbox_inches="tight")
