import argparse
from pathlib import Path

from . import figures
from .runs import Runs


def main() -> None:
    parser = argparse.ArgumentParser(description="Redraw the paper's figures.")
    parser.add_argument("--quick", action="store_true", help="three realisations of each")
    parser.add_argument("--out", type=Path, help="default: build/paper or build/paper-quick")
    flags = parser.parse_args()
    out = flags.out or Path("build", "paper-quick" if flags.quick else "paper")
    out.mkdir(parents=True, exist_ok=True)
    for draw in figures.ALL:
        for name, drawing in draw(Runs(out, flags.quick)):
            for suffix in ("png", "svg"):
                drawing.savefig(out / f"{name}.{suffix}", metadata={"Creator": None})
    print(f"The figures are in {out}.")


if __name__ == "__main__":
    main()
