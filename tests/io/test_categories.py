"""`--categories all` finds the same columns in every format."""

import anndata
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from bfemjax.io.dataset import read_dataset
from bfemjax.io.sources import ReadOptions
from tests.io.test_misreads import r_object, r_text, rds

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"]).assign(
    name=[f"p{row}" for row in range(40)],
    site=["east", "west"] * 20,
    arm=pd.Categorical(["drug", "drug", "none", "none"] * 10),
    smokes=[True, False, False, False] * 10,
)


def as_rds(path):
    columns = [
        r_object(14, FRAME.a),
        r_object(14, FRAME.b),
        r_text(*FRAME.name),
        r_text(*FRAME.site),
        r_object(
            13, FRAME.arm.cat.codes + 1, levels=r_text("drug", "none"), class_=r_text("factor")
        ),
        r_object(10, FRAME.smokes),
    ]
    frame = {"class_": r_text("data.frame"), "row_names": r_object(13, [-(2**31), -40])}
    path.write_bytes(rds(r_object(19, columns, names=r_text(*FRAME), **frame)))


def as_h5ad(path):
    frame = FRAME.set_axis(FRAME.index.astype(str))
    anndata.AnnData(frame[["a", "b"]], frame.drop(columns=["a", "b"])).write_h5ad(path)


WRITERS = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "a.parquet": FRAME.to_parquet,
    "a.feather": FRAME.to_feather,
    "a.fits": lambda path: Table.from_pandas(FRAME.astype({"arm": object})).write(path),
    "a.h5ad": as_h5ad,
    "a.rds": as_rds,
}


@pytest.mark.parametrize("name", WRITERS)
def test_text_factors_and_booleans_are_categories_but_names_are_not(read, name):
    dataset = read(WRITERS[name], "--categories", "all", name=name)
    assert (dataset.names, list(dataset.categories)) == (["a", "b"], ["site", "arm", "smokes"])
    assert dataset.categories["arm"].tolist() == FRAME.arm.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_without_the_flag_they_are_hinted_at(read, name):
    notes = read(WRITERS[name], name=name).notes
    assert "To cluster on site, arm, smokes too, name them in --categories." in notes


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("levels", [["01", "2"], ["NA"], ["NA", "7"]], ids=str)
def test_several_files_have_the_levels_that_one_file_of_their_rows_has(levels, ending, tmp_path):
    x = np.random.default_rng(0).normal(size=60)
    frame = pd.DataFrame({"x": x, "site": [*["EU", "AS"] * 20, *np.resize(levels, 20)]})
    paths = [tmp_path / f"{name}.{ending}" for name in ("whole", "first", "second")]
    for path, rows in zip(paths, (frame, frame[:40], frame[40:]), strict=True):
        getattr(rows, f"to_{ending}")(path, index=False)
    one, several = (
        read_dataset(own, ReadOptions(categories=("all",))) for own in (paths[:1], paths[1:])
    )
    assert several.categories["site"].tolist() == one.categories["site"].tolist()
