import json
import re
import subprocess
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

import cwcore
from tests.support import mock

NAME = "<b>J1&2</b>"
# The page forbids scripts, so a second page measures it from outside, in a frame.
FRAME = """<iframe src="report.html" width="%d" height="800" style="border:0" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  text: page.body.innerText,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  images: [...page.images].map(image => image.naturalWidth),
  bold: [...page.querySelectorAll('b')].map(element => element.textContent),
  fetched: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
})"></iframe>"""


@pytest.fixture(scope="module")
def hostile():
    names = [NAME, r"$\frac{$", "J2"]
    described = [one | {"name": name} for one, name in zip(mock.SMALL, names, strict=False)]
    array = cwcore.simulate(described, seed=1).array
    residuals = [pulsar.residuals for pulsar in array.pulsars]
    residuals[0] = residuals[0] + 1.4e-7 * np.sin(2 * np.pi * 2e-8 * array.pulsars[0].toas)
    return cwcore.search(array.with_residuals(residuals), prior=mock.NARROW, error=0.05)


@pytest.fixture(scope="module")
def page(hostile, tmp_path_factory):
    cwcore.write_report(hostile, path := tmp_path_factory.mktemp("report") / "report.html")
    return path


@pytest.mark.xdist_group("report")
def test_the_page(hostile, page):
    text = page.read_text()
    assert NAME not in text + hostile._repr_html_()
    words = unescape(text)
    assert f"{NAME} alone supports the candidate" in words
    assert words.index("candidates have faded") < words.index("Warning") < words.index("<img")
    assert all(link.startswith("data:") for link in re.findall('(?:src|href)="(.*?)"', text))
    with pytest.raises(cwcore.InputError, match="overwrite"):
        cwcore.write_report(hostile, page)


@pytest.mark.xdist_group("report")
@pytest.mark.needs("chromium")
@pytest.mark.parametrize("width", [1400, 360])
def test_in_a_browser(page, width, tmp_path):
    (frame := page.with_name("frame.html")).write_text(FRAME % width)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}", "--dump-dom"]
    shown = subprocess.run(["chromium", *flags, frame.as_uri()], capture_output=True, timeout=120)
    seen = json.loads(unescape(re.search("<body>(.*)</body>", shown.stdout.decode(), re.S)[1]))
    assert f"{NAME} alone supports" in seen["text"]
    assert set(seen["bold"]) == {"Warning."}
    assert len(seen["images"]) == 4
    assert all(seen["images"])
    assert seen["overflow"] <= 0
    assert not seen["fetched"]


def test_a_fixed_position_and_no_dropout(found, tmp_path):
    fixed = {name: 0 * found.samples[name] for name in ("gwphi", "cos_gwtheta")}
    result = replace(found, samples=found.samples | fixed, dropout={}, log_bayes=0.0)
    cwcore.write_report(result, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert text.count("<img") == 1  # the others show only the prior
    assert "Parameters" not in text
    assert "faded" not in text
    with pytest.raises(cwcore.InputError, match="fixed the sky position"):
        cwcore.sky_map(result)
