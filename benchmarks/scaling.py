"""Time and memory with ten times the TOAs, pulsars or samples: scaling.py [PLOT.svg]"""

import json
import sys

import numpy as np

import cwcore
from cwcore.plots.canvas import figure
from cwcore.signals import sky
from cwcore.simulation.arrays import mock_pulsars
from validation import Table

from .measuring import in_turn, prior_draws, process, seconds

# name: its three sizes, then the pulsars, TOAs in all and samples for one of them
CASES = {
    "TOAs": ([50_000, 160_000, 500_000], lambda size: (25, size, 0)),
    "pulsars": ([25, 80, 250], lambda size: (size, 2000 * size, 0)),
    "samples": ([10_000, 32_000, 100_000], lambda size: (25, 50_000, size)),
}
QUANTITIES = ["set-up (s)", "one source (µs)", "search (s)", "peak memory (MB)"]


def measure(pulsars: int, toas: int, samples: int) -> list[float]:
    """The TOAs' errors grow with their number, so that every array is as sensitive."""
    each, red = toas / pulsars, {"red_log10_amplitude": -14.5, "uneven": True}
    design = {"cadence_days": 3652.5 / each, "rms_ns": 20 * each**0.5} | red
    places = np.degrees(np.column_stack(sky.even_points(pulsars)))
    described = [
        {"name": f"P{i}", "ra": ra, "dec": np.degrees(np.arcsin(np.radians(z)))} | design
        for i, (z, ra) in enumerate(places)
    ]
    made, built = mock_pulsars(described), []
    setup = seconds(lambda: built.append(cwcore.PulsarArray(made)))
    like = cwcore.Likelihood(built[0], threads=1)
    rows = prior_draws(like, 5000)
    call = in_turn(lambda: like(rows))[0] / len(rows)
    return [setup, 1e6 * call, seconds(lambda: cwcore.search(built[0], samples=samples))]


def main() -> None:
    drawing = figure(9, 3.2)
    panels = drawing.subplots(1, 3, sharey=True)
    with Table("Size", *QUANTITIES) as table:
        for axes, (name, (sizes, shape)) in zip(panels, CASES.items(), strict=True):
            rows = []
            for size in sizes:
                code = f"from benchmarks.scaling import measure; print(measure{shape(size)})"
                _, memory, output = process("-c", code)
                rows.append([*json.loads(output), memory])
                table.row(
                    f"{size:,} {name}", *(f"{x:.3g}" if x < 100 else f"{x:.0f}" for x in rows[-1])
                )
            growth = np.divide(sizes, sizes[0])
            axes.loglog(growth, np.divide(rows, rows[0]), ".-", label=QUANTITIES)
            axes.loglog(growth, growth, ":", color="grey", label="in proportion")
            axes.set_xlabel(f"{name} / {sizes[0]:,}")
    panels[0].set_ylabel("growth")
    panels[0].legend(fontsize=8)
    if sys.argv[1:]:
        drawing.savefig(sys.argv[1], metadata={"Creator": None, "Date": None})


if __name__ == "__main__":
    main()
