"""Measure, write nbs/evidence.json, and redraw the evidence page and the README from it."""

import argparse
import json
import os
import platform
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks import accuracy, backdoors, cleaning, corpus, rules, scale, search, solvers, speed, studies

PAGE = Path(__file__).parents[1] / "nbs" / "evidence.ipynb"
SECTIONS = {
    section.__name__: section
    for section in (
        *(
            accuracy.rates,
            accuracy.attacks,
            accuracy.overstated,
            accuracy.clean,
            accuracy.classifiers,
            accuracy.coverage,
            accuracy.lasso,
        ),
        *(corpus.corpus, corpus.corpus_classes, rules.rules, search.adversary, search.stages),
        cleaning.wrong_values,
        backdoors.backdoors,
        *(solvers.acceleration, solvers.breakdown, solvers.choice),
        *(speed.speed, speed.costs, speed.quantiles, speed.cells, speed.memory, speed.options),
        *(studies.sources, studies.panels, studies.instruments),
        *(scale.disk, scale.grid, scale.absorbed, scale.widths, scale.cluster),
    )
}


def hardware() -> str:
    """Describe this machine and the libraries that do the arithmetic."""
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scikit-learn", "statsmodels", "dask"))
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores ({names[0] if names else platform.machine()}), {memory:.0f} GB, "
        f"Python {platform.python_version()}, {libraries}"
    )


def main() -> None:
    """Run the sections that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"all by default, which needs 25 GB of disk: {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown sections: {sorted(unknown)}")
    warnings.simplefilter("ignore")
    store = PAGE.with_suffix(".json")
    for name in names:
        print(name, flush=True)
        rows = [
            {key: float(f"{value:.4g}") if isinstance(value, float) else value for key, value in row.items()}
            for row in SECTIONS[name]()
        ]
        results = json.loads(store.read_text()) if store.exists() else {}
        results[name] = {"hardware": hardware(), "rows": rows}
        store.write_text(json.dumps(results, indent=1) + "\n")
    for page in PAGE, PAGE.with_name("index.ipynb"):
        subprocess.run([Path(sys.executable).with_name("nbdev-test"), "--save", page], check=True)
    subprocess.run([sys.executable, PAGE.parents[1] / "tools" / "readme.py"], check=True)


if __name__ == "__main__":
    main()
