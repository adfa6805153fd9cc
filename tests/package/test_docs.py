"""The manual's code runs, and its tables are true. `make docs` checks its links."""

import ast
import inspect
import json
import re
import shlex
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import cwcore
from cwcore.analyses.plan import QUICK_EXPLORATION, SAMPLERS
from cwcore.base import cautions
from cwcore.base.accuracy import ACCURACY
from cwcore.campaigns import plan
from cwcore.cli.flags import parser
from cwcore.cli.given import UNUSED, gather
from cwcore.config import data_sets
from cwcore.noise import keys
from cwcore.noise.model import default_prior
from cwcore.pipeline.running import FULL, QUICK
from cwcore.results import verdicts
from cwcore.signals.parameters import PARAMETERS
from tests.support import processes

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
FORMATS = {
    "Run folder": "results.storage",
    "Several sources": "results.several",
    "Noise fit": "results.noise_fit",
    "Checkpoint": "inference.checkpoint",
    "Campaign": "jobs.runner",
    "Analysis, catalogue": "jobs.runner",
    "Pulsar": "readers.feather",
    "Simulation": "simulation.realisation",
}
COMPARISON = """
source = {name: 0.4 * low + 0.6 * high for name, (low, high) in ranges.items()} | {"log10_h": -13.7}
red = {name: 3.0 if "gamma" in name else -14.2 for name in pta.param_names if "cw_" not in name}
assert set(red) == set(cwcore.fit_noise(array, time_limit=0).samples)
values = red | {f"cw_{name}": x for name, x in source.items()}
values |= {f"{x.name}_cw_{k}": y for x in psrs for k, y in [("p_phase", 0.4), ("p_dist", 1.0)]}
print(pta.get_lnlikelihood(values) - pta.get_lnlikelihood(values | {"cw_log10_h": -29}))
given = {k: x for psr in psrs for k, x in (psr.noisedict | red).items() if k.startswith(psr.name)}
fixed = cwcore.NoiseModel(cwcore.PowerLaw(-14.2, 3.0, 14), correlation="hellings-downs")
array = cwcore.PulsarArray(cwcore.load_pulsars(psrs, noise_values=given), fixed)
own = {"pulsar_phase": [0.8] * len(psrs), "pulsar_distance": [sum(x.pdist) for x in psrs]}
print(cwcore.Likelihood(array, "full", waveform="chirping")(source | own))
"""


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


def test_the_method_pages_give_the_likelihoods(data, tmp_path):
    text = run("docs/method/check.md", data, tmp_path)
    for method in ("marginal", "full"):
        direct, ours = map(float, re.search(f"^{method}: (.*)", text, re.M)[1].split())
        assert 5 < direct == pytest.approx(ours, abs=1e-3)


@pytest.mark.needs("enterprise_extensions")
@pytest.mark.slow
def test_the_model_is_the_same_in_enterprise(data, tmp_path):
    """The two likelihood ratios agree at one value of every parameter, by the table's names."""
    (tmp_path / "pulsars").symlink_to(data)
    code = "".join(blocks("docs/enterprise.md", "python")[:2]) + COMPARISON
    theirs, ours = map(float, processes.python(code, cwd=tmp_path).split()[-2:])
    assert abs(theirs) > 1
    assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-3)


def test_the_default_priors():
    text = (ROOT / "docs/method/signal.md").read_text()
    for name, parameter in PARAMETERS.items():
        ends = "{:g} to {:g}".format(*parameter.default)
        ends = ends.replace("6.28319", "2π").replace("3.14159", "π")
        assert re.search(rf"\| `{name}` \|.*\| {ends} \|", text), name


def stated_defaults():
    """Each page, with words that it must hold."""
    for options in (*(x.Options() for x in SAMPLERS.values()), QUICK_EXPLORATION):
        yield "samplers", ", ".join(f"`{k} = {json.dumps(x)}`" for k, x in vars(options).items())
    yield "samplers", f"`error` is {ACCURACY.rough_from} or more"
    starts = {
        "search": "`error`",
        "bin": "each source",
        "limit": "its value",
        "simulations": "noise",
    }
    for key, start in starts.items():
        yield "analyse", f"{start} | {getattr(FULL, key)} | {getattr(QUICK, key)} |"
    flags = parser().parse_args(["analyse"])
    yield "analyse", f"{flags.frequencies} frequencies, and in {flags.sky_pixels} pixels"
    yield "search", f"error of {ACCURACY.search.fixed}, or of {ACCURACY.search.sampled} if"
    one, many = ACCURACY.limit, ACCURACY.limits
    yield "limits", f"{one.fixed:.1%} for one limit and {many.fixed:.1%} for each of several"
    yield "limits", f"or {one.sampled:.1%} and {many.sampled:.0%} with"
    yield "campaigns", f"{ACCURACY.campaign} by default"
    yield "convergence", f"below {ACCURACY.effective_replicas}. "
    yield "convergence", f"above {ACCURACY.pareto_k} (Vehtari"
    yield "method/vetting", f"to an error of {ACCURACY.rival} "
    yield "method/correlations", f"up to {ACCURACY.working_rank:g} × `error`"
    yield "method/correlations", f"up to {ACCURACY.correcting_rank:g} × `error`"
    spin = default_prior("spin")
    ends = *spin.log10_amplitude, *spin.gamma
    yield "sampled-noise", "{:g} to {:g} in the log10 amplitude and {:g} to {:g} in".format(*ends)
    for name, module in FORMATS.items():
        yield "formats", f"| {name}, version {import_module(f'cwcore.{module}').FORMAT_VERSION} |"


@pytest.mark.parametrize(("page", "words"), list(stated_defaults()))
def test_a_stated_default(page, words):
    assert words in " ".join((ROOT / f"docs/{page}.md").read_text().split())


def test_the_modules_that_are_named_exist():
    text = "".join(page.read_text() for page in PAGES)
    for name in set(re.findall(r"`(\w+/[\w/]+\.(?:py|h|pyx))`", text)):
        assert (ROOT / name).exists() or (ROOT / "cwcore" / name).exists(), name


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_commands_and_names(page):
    text = page.read_text()
    for line in re.findall(
        r"^(?:\$ )?cwcore (\w.*)", "".join(blocks(page, "(?:sh|console)")).replace("\\\n", ""), re.M
    ):
        assert parser().parse_args(shlex.split(line, comments=True)).command
    assert set(re.findall(r"\bcwcore\.(\w+)\(", text)) <= set(cwcore.__all__)
    for node in (x for code in blocks(page, "python") for x in ast.walk(ast.parse(code))):
        if isinstance(node, ast.Call) and (
            name := re.fullmatch(r"cwcore\.(\w+)", ast.unparse(node.func))
        ):
            keywords = {x.arg: None for x in node.keywords if x.arg}
            inspect.signature(getattr(cwcore, name[1])).bind(*node.args, **keywords)
