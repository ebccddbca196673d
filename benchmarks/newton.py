"""The score that Newton's method ends at, beside the default grid's, on the in-process engine."""

import argparse

from common import CORES, arrays, markdown, table_names

from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.training.settings import Settings

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--tables", nargs="+")
    options, rows = parser.parse_args(), []
    for name in options.tables or table_names(options.folder):
        x, y, _ = arrays(options.folder, name)
        grid, newton = (
            fit_arrays(x, y, Settings(search=search), engine=LocalEngine(CORES)).record
            for search in ("grid", "newton")
        )
        steps = len(newton.newton_path) - 1
        rows.append([name, f"{newton.score / grid.score:.5f}", steps, newton.converged])
        print(rows[-1], flush=True)
    print(markdown(["Table", "Newton's score / the grid's", "Steps", "Converged"], rows))
