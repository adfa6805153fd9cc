"""The ratios that the regression suite expects, which differ between processors."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cwcore

COMMITTED = Path(__file__).with_name("baseline.json")
ROOT = COMMITTED.parents[1]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text().partition("\n\n")[0] if info.exists() else ""
    parts = re.findall(r"^(?:cpu family|model|model name)\s*: (.*)", text, re.M)
    return f"{' '.join(parts) or platform.machine()}, {cwcore.instruction_set()}"


def _read(path: Path) -> dict[str, dict[str, float]]:
    return json.loads(path.read_text()) if path.exists() else {}


def record(name: str, ratio: float) -> None:
    ratios = _read(COMMITTED)
    ratios.setdefault(machine(), {})[name] = round(ratio, 3)
    COMMITTED.write_text(json.dumps(ratios, indent=1) + "\n")


def expected() -> dict[str, float]:
    """This processor's committed ratios, or else those that the baseline's commit gives here."""
    if known := _read(COMMITTED).get(machine()):
        return known
    log = ["git", "log", "-1", "--format=%h", "--", str(COMMITTED)]
    commit = subprocess.check_output(log, cwd=ROOT, text=True).strip()
    kept = ROOT / "build" / f"baseline-{commit}.json"
    if machine() not in _read(kept):
        kept.parent.mkdir(exist_ok=True)
        _measure(commit, kept)
    return _read(kept)[machine()]


def _measure(commit: str, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: object) -> None:
            settings = os.environ | {"PYTHONPATH": f"{folder}/site"}
            subprocess.run(list(map(str, command)), cwd=folder, env=settings, check=True)

        run("git", "clone", "--quiet", ROOT, ".")
        run("git", "checkout", "--quiet", commit)
        run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target=site", ".")
        shutil.rmtree(f"{folder}/cwcore")  # it would hide the compiled copy
        run(sys.executable, "-m", "pytest", "benchmarks", "--dist=no", "--write-baseline")
        shutil.copyfile(Path(folder, COMMITTED.relative_to(ROOT)), out)
