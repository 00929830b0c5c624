"""The experiments' command lines and designs, which need no fit."""

import ast
import importlib
from pathlib import Path

import numpy as np
import pytest

import experiments
import jaxprobit as jp
from experiments import __main__ as everything
from experiments import litters, small_samples

FOLDER = Path(experiments.__file__).parent


def test_the_package_runs_every_experiment(monkeypatch):
    for name in experiments.NAMES:
        module = importlib.import_module(f"experiments.{name}")
        monkeypatch.setattr(module, "main", lambda argv, name=name: (name, argv))
    on_disk = sorted(path.stem for path in FOLDER.glob("[a-z]*.py"))
    assert sorted(everything.main(["--quick"])) == [(name, ["--quick"]) for name in on_disk]


def test_only_the_public_interface_is_used():
    for path in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_") or node.attr in ("__globals__", "_replace"), path
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "jaxprobit._" not in ast.unparse(node), path


@pytest.mark.parametrize("name", ["election", "trivariate", "turnout", "litters"])
def test_a_wrong_table_is_refused_with_the_columns_needed(name, tmp_path):
    module, table = importlib.import_module(f"experiments.{name}"), tmp_path / "table.csv"
    options = ["--data", str(table), "--output", str(tmp_path)]
    with pytest.raises(SystemExit, match="Can't read"):
        module.main(options)
    table.write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit, match=f"lacks the columns.*{module.COLUMNS[0]}"):
        module.main(options)


def test_the_proportional_structure_is_a_case_of_the_pattern():
    values = {"1": 1, "same_31_47": 0.2, "same_31_66": 0.1, "same_47_66": 0.3}
    values |= {
        "other_31_31": 0.5,
        "other_47_47": 0.5,
        "other_66_66": 0.5,
        "other_31_47": 0.1,
        "other_31_66": 0.05,
        "other_47_66": 0.15,
    }
    expected = np.array([[values[cell] for cell in row] for row in litters.PATTERN])
    theta = np.array([0.2, 0.1, 0.3, 0.5])
    np.testing.assert_allclose(litters.proportional(theta), expected, atol=1e-6)
    assert np.exp(litters.determinant_prior(theta)) == pytest.approx(
        np.linalg.det(expected[:3, :3]) ** -2, 1e-5
    )


@pytest.mark.parametrize("name", ["ordinal", "multinomial", "multivariate"])
def test_the_studies_left_out_of_the_quick_form_can_be_simulated(name):
    rows, scenario = next(iter(small_samples.DESIGNS[name].scenarios().items()))
    batch = jp.simulate(scenario.model, scenario.X, scenario.params, replicates=10, seed=0)
    assert batch.y.shape[:2] == (10, rows) and len(np.unique(batch.y)) == len(batch.levels)
