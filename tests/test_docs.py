"""The manual's code runs, its reference is complete, and its links lead somewhere."""

import contextlib
import functools
import inspect
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import jaxprobit as jp

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_blocks(page):
    """Each is padded, so that a traceback gives its line in the page."""
    text = read(page)
    found = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in found]


@functools.cache
def run_page(page):
    namespace = {"__name__": "__docs__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in python_blocks(page):
            exec(compile(block, str(ROOT / page), "exec"), namespace)
    plt.close("all")
    return namespace


@pytest.mark.filterwarnings("error::jaxprobit.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)])
def test_code_runs_without_a_bad_fit(page):
    assert run_page(page)["jp"] is jp


def test_tobit_example_matches_quadrature():
    page = run_page("docs/kernels.md")
    X, y = page["X"], page["y"]
    assert 10 < (y == 0).sum() < 50
    axes = np.linspace(-1, 1.4, 41), np.linspace(0, 2.6, 41), np.linspace(-2, 2, 41)
    intercept, slope, log_tau = (values.reshape(-1, 1) for values in np.meshgrid(*axes))
    beta, sigma = np.hstack([intercept, slope]), np.exp(-log_tau / 2)
    mean = beta @ X.T
    likelihood = np.where(y > 0, stats.norm.logpdf(y, mean, sigma), special.log_ndtr(-mean / sigma))
    prior = stats.norm.logpdf(beta, 0, 10).sum(axis=1) + (log_tau - np.exp(log_tau))[:, 0]
    weights, grid = special.softmax(likelihood.sum(axis=1) + prior), np.hstack([beta, sigma])
    draws = np.dstack([page["tobit"]["beta"], page["tobit"]["sigma"]]).astype(float)
    centre = weights @ grid
    for power in (1, 2):
        batches = ((draws - centre) ** power).reshape(80, -1, 3).mean(axis=1)
        error = batches.mean(axis=0) - weights @ (grid - centre) ** power
        assert (np.abs(error) < 4 * stats.sem(batches)).all()


def test_own_loop_example_matches_sample():
    data = jp.Data.from_formula("y ~ volume + rate", jp.datasets.finney())
    summary = jp.sample(jp.Binary(), data, seed=0).summary()
    batches = np.asarray(run_page("docs/kernels.md")["kept"]).reshape(25, -1, 3).mean(axis=1)
    error = np.hypot(stats.sem(batches), summary["mcse"])
    assert (np.abs(batches.mean(axis=0) - summary["mean"]) < 4 * error).all()


@pytest.mark.parametrize("module", [jp, jp.kernels, jp.plots, jp.datasets], ids=lambda m: m.__name__)
def test_reference_has_every_public_name(module):
    sections = read("docs/reference.md").split("\n## ")
    heading = f"`{module.__name__.replace('jaxprobit', 'jp')}`"
    text = "".join(part for part in sections if module is jp or part.startswith(heading))
    assert [name for name in module.__all__ if not re.search(rf"`(jp\.)?{name}[`(]", text)] == []


def public_attributes(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxprobit")]
    assigned = re.findall(r"self\.(\w+) = ", "".join(map(inspect.getsource, own)))
    return {name for name in (*assigned, *(name for base in own for name in vars(base))) if name[0] != "_"}


@pytest.mark.parametrize("name", ["Posterior", "Estimate", "Study", "Calibration", "Algorithm"])
def test_reference_lists_exactly_the_attributes_of_each_result(name):
    (row,) = [line for line in read("docs/reference.md").splitlines() if line.startswith(f"| `{name}` |")]
    assert set(re.findall(r"`\.(\w+)", row)) == public_attributes(getattr(jp, name))


@pytest.mark.parametrize(
    ("module", "page"),
    [(jp, "docs/reference.md"), (jp.plots, "docs/reference.md"), (jp.kernels, "docs/kernels.md")],
    ids=["jaxprobit", "plots", "kernels"],
)
def test_documented_functions_have_their_real_arguments(module, page):
    for name in module.__all__:
        if inspect.isfunction(function := getattr(module, name)):
            stated = re.search(rf"`{name}\((.*?)\)`", read(page))
            assert stated, name
            arguments = [part.split("=")[0].strip("* ") for part in stated[1].split(",")]
            assert list(filter(None, arguments)) == list(inspect.signature(function).parameters), name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), link
        assert not anchor or target.suffix != ".md" or anchor in anchors(target), link
