"""ARI on real tables, with the true K and with K chosen, beside the usual methods."""

from collections.abc import Sequence

import pandas as pd

import bfemjax
from bfemjax.fitting.admission import ROWS_PER_CLUSTER
from bfemjax.search.problem import USUAL_CLUSTERS
from experiments import common, methods
from experiments.peers import PEERS

PAPER_TABLES = ("iris", "wine27", "usps358", "satellite")


def published(table: common.Table) -> dict[str, float]:
    """Score the defaults over ten seeds, and the paper's recipes."""
    labelled = table.Y, table.labels
    ari = methods.score(methods.ours(), [labelled] * 10)[0]
    recipes = methods.recipes("DkB").items()
    found = {name: methods.score(recipe, [labelled])[0].item() for name, recipe in recipes}
    return {"defaults": ari.mean(), "worst seed": ari.min()} | found


def main(argv: Sequence[str] | None = None) -> None:
    """Print the means by family, and keep each table's figures."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument(
        "--paper", action="store_true", help="the paper's tables and recipe instead"
    )
    parser.add_argument("--no-peers", action="store_true", help="run only bfemjax")
    parser.add_argument("--sweep", action="store_true", help="also run core.sweep at the true K")
    flags = parser.parse_args(argv)
    tables = common.all_tables(flags.data, flags.quick)
    if flags.paper:
        rows = {table.name: published(table) for table in tables if table.name in PAPER_TABLES}
        return common.report(pd.DataFrame(rows).T, "ARI with the true K", flags.out, "paper")
    known, chosen, details = {}, {}, {}
    for table in tables:
        key, fit = (table.family, table.name), bfemjax.fit(table.Y, table.k, progress=False)
        selection = bfemjax.select(table.Y, range(2, 5) if flags.quick else None, progress=False)
        known[key] = {"bfemjax": table.ari(fit.labels)}
        chosen[key] = {"bfemjax": table.ari(selection.best.labels)}
        if flags.sweep:
            known[key]["core.sweep"] = table.ari(methods.swept(table.Y, table.k))
        most = min(4 if flags.quick else USUAL_CLUSTERS, len(table.Y) // ROWS_PER_CLUSTER)
        for name, peer in () if flags.no_peers else PEERS.items():
            found = peer(table.Y, table.k, range(2, most + 1))
            for row, labels in zip((known[key], chosen[key]), found, strict=True):
                row |= {} if labels is None else {name: table.ari(labels)}
        details[key] = {
            "true K": table.k,
            "ARI": known[key]["bfemjax"],
            "status": fit.status,
            "wild rows": fit.outliers.sum(),
            "chosen K": selection.best.n_clusters,
            "by": selection.criterion,
            "its ARI": chosen[key]["bfemjax"],
        }
    common.report(pd.DataFrame(details).T.infer_objects(), "Each table", flags.out, "real")
    for rows, title, name in ((known, "the true K", "true-k"), (chosen, "K chosen", "chosen-k")):
        means = common.by_family(pd.DataFrame(rows).T)
        common.report(means, f"Mean ARI with {title}", flags.out, f"real-{name}")
    return None


if __name__ == "__main__":
    main()
