import pandas as pd
import pytest

from experiments import (
    ablation,
    assessment,
    benchmark,
    claims,
    denoising,
    f_steps,
    inference,
    large,
    missing,
    preparing,
    real,
    simulations,
)


@pytest.mark.parametrize("study", ["chang", "dimension", "noise", "selection", "counts"])
def test_each_simulation_runs_in_quick_mode(study, tmp_path):
    simulations.main([study, "--quick", "--out", str(tmp_path)])
    expected = {"selection": "(3, DB)", "counts": "equal sizes,1.0"}.get(study, "BFEM SVD")
    assert expected in (tmp_path / f"{study}.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("study", "name", "column", "least"),
    [
        (real, "real-true-k", "bfemjax", 0.9),
        (large, "large", "true K", 0.3),
        (ablation, "ablation", "real", 0.5),
        (claims, "no-clusters", "All", 0.75),
        (missing, "missing", "cells: model", 0.7),
        (preparing, "batches", "true K, adjusted", 0.9),
        (assessment, "assessment", "stability", 0.1),
        (f_steps, "sparse", "informative kept", 5),
        (inference, "coverage", "means", 0.7),
        (denoising, "denoising", "default", 25),
        (benchmark, "gradient-cost", "states stored for each step", 0.01),
    ],
    ids=lambda value: value.__name__ if hasattr(value, "main") else "",
)
def test_each_other_study_runs_in_quick_mode(study, name, column, least, tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / f"{name}.csv")[column].min() >= least
