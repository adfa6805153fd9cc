"""The manual's code runs, and its tables are true. `make docs` checks its links."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import cwcore
from cwcore.base import cautions
from cwcore.campaigns import plan
from cwcore.cli.flags import parser
from cwcore.cli.given import UNUSED, gather
from cwcore.config import data_sets
from cwcore.noise import keys
from cwcore.results import verdicts
from tests.support import processes

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def run(page, data, folder):
    (folder / "pulsars").symlink_to(data)
    return processes.python("".join(blocks(page, "python")), cwd=folder)


@pytest.mark.needs("pandas", "corner", "arviz")
@pytest.mark.slow
def test_the_tutorial(data, tmp_path):
    assert "A candidate" in run("docs/tutorial.md", data, tmp_path)
    assert (tmp_path / "look/report.html").exists()


@pytest.mark.needs("dynesty", "nautilus", "PTMCMCSampler")
@pytest.mark.slow
def test_other_samplers(data, tmp_path):
    text = run("docs/other-samplers.md", data, tmp_path)
    values = {name: float(x) for name, x in re.findall(r"^(\w+): (\S+)$", text, re.M)}
    assert values["dynesty"] == pytest.approx(values["cwcore"], abs=1)
    assert values["nautilus"] == pytest.approx(values["cwcore"], abs=0.3)
    assert values["PTMCMCSampler"] == pytest.approx(-7.75, abs=0.03)


def test_the_table_of_noise_keys():
    assert keys.documentation() in (ROOT / "docs/noise.md").read_text()


def test_the_tables_of_verdicts_and_warnings():
    assert verdicts.documentation() in (ROOT / "docs/vetting.md").read_text()
    assert cautions.documentation() in (ROOT / "docs/warnings.md").read_text()


def test_the_table_of_unused_settings():
    text = (ROOT / "docs/search.md").read_text()
    for command, unused in UNUSED.items():
        assert not unused or f"| `{command}` | {', '.join(sorted(unused))} |" in text


def test_the_example_settings(tmp_path):
    (path := tmp_path / "search.toml").write_text(blocks("docs/search.md", "toml")[0])
    assert gather(parser().parse_args(["search", "--config", str(path)]))["noise"].common
    path.write_text(blocks("docs/combining.md", "toml")[0])
    assert data_sets.read(path)["sets"]["ppta"]["noise"].recipe == "ppta-dr3"
    for text in blocks("docs/campaigns.md", "toml"):
        given = tomllib.loads(text)
        assert list(plan.jobs(plan.resolve(given, plan.build_array(given))))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_names(page):
    text = page.read_text()
    for line in re.findall(
        r"^(?:\$ )?cwcore (\w.*)", "".join(blocks(page, "(?:sh|console)")).replace("\\\n", ""), re.M
    ):
        assert parser().parse_args(shlex.split(line, comments=True)).command
    assert set(re.findall(r"\bcwcore\.(\w+)\(", text)) <= set(cwcore.__all__)
