"""The manual is complete, and its code runs."""

import dataclasses
import doctest
import importlib.util
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scipy_ipm
from scipy_ipm.interface.arguments.options import IGNORED, READERS
from scipy_ipm.options import FALLBACKS, Options
from scipy_ipm.status import Status
from tests.problems import DERIVED_SETTINGS, hs71, solve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def undocumented(names, page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return [name for name in names if not re.search(rf"`'?{re.escape(name)}'?`", text)]


def test_every_option_field_status_and_public_name_is_documented():
    options = [
        *(field.name for field in dataclasses.fields(Options)),
        *READERS,
        *IGNORED,
        *FALLBACKS,
    ]
    assert not undocumented(set(options) - DERIVED_SETTINGS, "docs/options.md")
    result = solve(hs71("values"))
    assert not undocumented(
        [*result, *result.history, *result.timing, *result.warm_start], "docs/results.md"
    )
    assert not undocumented(scipy_ipm.__all__, "README.md")
    listed = re.findall(
        r"^\| (\d+) \|", (ROOT / "docs/results.md").read_text(encoding="utf-8"), re.M
    )
    assert sorted(map(int, listed)) == sorted(Status)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_readme_snippets_run():
    snippets, names = (
        re.findall(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S),
        {},
    )
    for snippet in snippets:
        exec(snippet, names)
    assert names["result"].success and names["switched"].method == "ripopt"
    assert_allclose(names["switched"].x, names["result"].x, atol=1e-5)


def test_a_job_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, first, second = (ROOT / "docs/options.md").read_text(encoding="utf-8"), {}, {}
    (snippet,) = [s for s in re.findall(r"```python\n(.*?)```", text, re.S) if "checkpoint" in s]
    exec(snippet, first)
    exec(snippet, second)
    assert second["result"].success and second["result"].nit < first["result"].nit / 5


def test_the_sandwich_errors_are_those_of_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    text, names = (ROOT / "docs/analysis.md").read_text(encoding="utf-8"), {}
    (snippet,) = [s for s in re.findall(r"```python\n(.*?)```", text, re.S) if "robust" in s]
    exec(snippet, names)
    fit = api.GLM(names["counts"], names["X"], api.families.Poisson()).fit(cov_type="HC0")
    assert_allclose(names["robust"], fit.bse, rtol=1e-4)


def test_the_page_on_fitting_prints_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, names = (ROOT / "docs/fitting.md").read_text(encoding="utf-8"), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(snippet, names)
    for name in "errors", "ends":
        said = re.findall(r"[\d.]+", re.search(rf"print\({name}.*# (.*)", text)[1])
        assert_allclose(names[name].ravel(), np.array(said, float), atol=2e-3)
    assert_allclose(np.interp(names["ends"][1], names["rates"], names["rises"]), 1.92, rtol=0.02)


def test_tutorial_runs():
    text, names = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.S):
        if all(map(importlib.util.find_spec, re.findall(r"import (jax|torch)\n", snippet))):
            exec(snippet, names)
    assert names["large"].success
    assert names["again"].structure in text


@pytest.mark.parametrize(
    "name",
    [
        "ripopt_method",
        "covariance",
        "sensitivity",
        "patch_scipy",
        "SumOfSquares",
        "confidence_intervals",
    ],
)
def test_docstring_example(name):
    outcome = doctest.testmod(inspect.getmodule(getattr(scipy_ipm, name)))
    assert outcome.attempted and not outcome.failed


def test_the_reference_is_that_of_the_docstrings():
    writer = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == writer["page"]()
    assert set(scipy_ipm.__all__) - set(writer["NAMES"]) == {"ripopt", "ripopt_shgo"}


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def test_chain_example():
    theirs, ours = example("chain")["results"].values()
    assert ours.success and ours.structure and 10 * ours.nfev < theirs.nfev


def test_frontier_example():
    cold, *warm = example("frontier")["frontier"]
    assert all(result.success and result.nit < cold.nit for result in warm)


def test_likelihood_example():
    result = example("likelihood")["result"]
    assert result.success
    assert_allclose(result.x, [0.7, 0.3, 2e-6, 4e-6, 3e-7, 8e-7], rtol=0.15)


def test_control_example():
    result = example("control")["result"]
    assert result.success and "dense" not in result.linear_solver
    assert np.count_nonzero(abs(result.x[4000:]) == 0.5) > 100


def test_controller_example():
    cold, *later = example("controller")["steps"]
    upset = later.pop(9)
    assert cold.success and upset.status == 4
    assert {"bounds[15]", "bounds[30]"} <= {conflict["name"] for conflict in upset.conflicts}
    assert all(result.success and 2 * result.nfev < cold.nfev for result in later)


def test_infeasible_example():
    result = example("infeasible")["result"]
    names = [conflict["name"] for conflict in result.conflicts]
    assert names == ["constraints[1] row 1", "bounds[0]", "bounds[1]", "bounds[3]"]
    assert "bounds[0] (upper)" in result.message and result.conflicts[0]["side"] == "lower"


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").partition("## Tests")[0]
    files = [path.as_posix() for path in (ROOT / "scipy_ipm").rglob("*.py")]
    named = set(re.findall(r"`([\w/]+\.py)`", text))
    assert len(named) > 50
    assert not {name for name in named if not any(file.endswith(f"/{name}") for file in files)}
