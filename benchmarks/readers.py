"""Time and peak memory of reading a CosMx table of a million cells, and a GEM of a hundred million rows."""

import argparse
import shutil

import harness
import numpy as np
import pandas as pd
import speed

FOLDER = harness.WORK / "readers"
READ = (
    "import hkc.io, time, worker; start = time.perf_counter(); X = hkc.io.read({!r}).X; "
    "print(time.perf_counter() - start, X.data.nbytes + X.indices.nbytes, worker.peak_memory())"
)


def write_cosmx(folder, rng):
    rows = [",".join(map(str, row)) for row in rng.poisson(0.12, (1000, 1000))]
    with (folder / "exprMat_file.csv").open("w") as counts, (folder / "metadata_file.csv").open("w") as cells:
        counts.write(",".join(["fov", "cell_ID", *(f"gene{i}" for i in range(1000))]) + "\n")
        cells.write("fov,cell_ID,CenterX_global_px,CenterY_global_px\n")
        for fov in range(1000):
            counts.writelines(f"{fov},{cell},{row}\n" for cell, row in enumerate(rows, 1))
            cells.writelines(f"{fov},{cell},{fov},{cell}\n" for cell in range(1, 1001))


def write_gem(folder, rng):
    """One strip of a million rows, a hundred times side by side."""
    genes, x, y = (
        (rng.lognormal(6, 1.5, 10**6).astype(int) % 20_000).tolist(),
        rng.integers(100, size=10**6).tolist(),
        rng.integers(10**4, size=10**6).tolist(),
    )
    strip = "".join(f"gene{gene}\t@{a:02}\t{b}\t1\n" for gene, a, b in zip(genes, x, y, strict=True))
    with (folder / "chip.gem").open("w") as file:
        file.write("geneID\tx\ty\tMIDCount\n")
        file.writelines(strip.replace("@", str(place)) for place in range(1, 101))


def main():
    rows = {}
    for name, write in {"CosMx, 10⁶ cells × 1,000 genes": write_cosmx, "GEM, 10⁸ rows, bins of 50": write_gem}.items():
        (folder := FOLDER / write.__name__).mkdir(parents=True, exist_ok=True)
        write(folder, np.random.default_rng(0))
        seconds, matrix, peak = map(
            float, speed.python(READ.format(str(folder)), argparse.Namespace(threads=1)).split()
        )
        rows[name] = sum(file.stat().st_size for file in folder.iterdir()) / 1e9, seconds, matrix / 1e9, peak / 1e9
        shutil.rmtree(folder)
    harness.publish(
        "speed_readers", pd.DataFrame(rows, ["Text, GB", "Seconds", "Matrix, GB", "Peak, GB"]).T.rename_axis("Input")
    )


if __name__ == "__main__":
    main()
