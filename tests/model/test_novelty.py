import numpy as np
import pandas as pd
import pytest

import bfemjax
from bfemjax.cli import main
from tests.preprocessing.test_bad_values import counts
from tests.support import ari, correlated


@pytest.mark.parametrize(("n", "p", "gap"), [(240, 4, 12), (240, 30, 12), (90, 1000, 40)])
def test_a_type_that_was_never_seen_is_marked_and_fresh_rows_are_not(n, p, gap):
    Y, labels = correlated(4000, p, 4, gap)
    seen, unseen = Y[labels < 3], Y[labels == 3]
    fit = bfemjax.fit(seen[:n], 3)
    assert bfemjax.unfamiliar(fit, seen[n:]).mean() < 0.03
    assert bfemjax.unfamiliar(fit, unseen).mean() > 0.9


def test_the_command_counts_logged_rows_as_unfamiliar_to_a_model_of_counts(tmp_path, capsys):
    bfemjax.save(model := tmp_path / "model.npz", bfemjax.fit(counts(), 3, transform="log"))
    np.save(table := tmp_path / "new.npy", np.vstack([counts()[:60], np.log1p(counts()[:40])]))
    assert main(["predict", str(model), str(table), "--out", str(tmp_path)]) == 0
    marks = pd.read_csv(tmp_path / "labels.csv").unfamiliar
    assert (marks[:60].sum() <= 2, marks[60:].all()) == (True, True)
    assert f"{marks.sum()} of them" in capsys.readouterr().out


def test_absent_columns_are_missing_to_a_model_that_takes_missing_values(tmp_path, capsys):
    Y, labels = correlated(240, 30, 3)
    frame = pd.DataFrame(Y).add_prefix("c")
    fit, short = bfemjax.fit(frame, 3, missing="model"), frame.drop(columns=["c3", "c9"])
    with pytest.warns(UserWarning, match="count as missing: 'c3', 'c9'"):
        assert ari(labels, bfemjax.predict(fit, short)) == 1
    with pytest.raises(ValueError, match="lacks columns"):
        bfemjax.predict(fit, frame.iloc[:, :10])

    bfemjax.save(model := tmp_path / "model.npz", fit)
    short.to_csv(table := tmp_path / "short.csv", index=False)
    assert main(["predict", str(model), str(table), "--out", str(tmp_path)]) == 0
    assert "count as missing: 'c3', 'c9'" in capsys.readouterr().out
    assert ari(labels, pd.read_csv(tmp_path / "labels.csv").cluster) == 1
