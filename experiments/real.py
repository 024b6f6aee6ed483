"""ARI on real tables, with the true K and with K chosen, beside the usual methods."""

from collections.abc import Sequence

import pandas as pd

import bfemjax
from bfemjax.fitting.validation import ROWS_PER_CLUSTER
from bfemjax.search.problem import USUAL_CLUSTERS
from experiments import common, methods
from experiments.peers import PEERS

PAPER_TABLES = ("iris", "wine27", "usps358", "satellite")


def published(table: common.Table) -> dict[str, float]:
    """Score the defaults over ten seeds, the recipe over five, and the paper's text with one."""
    labelled = table.Y, table.labels
    ari = methods.score(methods.ours(), [labelled] * 10)[0]
    recipe = methods.score(methods.ours(recipe="paper"), [labelled] * 5)[0]
    literal = methods.recipes("DkB").items()
    found = {name: methods.score(method, [labelled])[0].item() for name, method in literal}
    return {"defaults": ari.mean(), "worst seed": ari.min(), "recipe": recipe.mean()} | found


def ours(table: common.Table, seed: int, counts: range | None) -> dict[str, float]:
    """Score the defaults with one seed."""
    fit = bfemjax.fit(table.Y, table.k, seed=seed, progress=False)
    selection = bfemjax.select(table.Y, counts, seed=seed, progress=False)
    return {
        "true K": table.ari(fit.labels),
        "collapsed": fit.status == "collapsed",
        "K chosen": table.ari(selection.best.labels),
        "K is right": selection.best.n_clusters == table.k,
        "K is 1": selection.best.n_clusters == 1,
        "support": selection.best.support or 0.0,
        "best alternative": max(table.ari(other.labels) for other in selection.alternatives),
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print the means by family, and keep each table's figures."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument(
        "--paper", action="store_true", help="the paper's tables and recipe instead"
    )
    parser.add_argument("--seeds", type=int, default=1, help="how many of ours to average")
    parser.add_argument("--no-peers", action="store_true", help="run only bfemjax")
    parser.add_argument("--sweep", action="store_true", help="also run core.sweep at the true K")
    flags = parser.parse_args(argv)
    tables = common.all_tables(flags.data, flags.quick)
    if flags.paper:
        rows = {table.name: published(table) for table in tables if table.name in PAPER_TABLES}
        return common.report(pd.DataFrame(rows).T, "ARI with the true K", flags.out, "paper")
    known, chosen, details = {}, {}, {}
    for table in tables:
        key, counts = (table.family, table.name), range(2, 5) if flags.quick else None
        details[key] = pd.DataFrame([ours(table, s, counts) for s in range(flags.seeds)]).mean()
        known[key] = {"bfemjax": details[key]["true K"]}
        chosen[key] = {"bfemjax": details[key]["K chosen"]}
        chosen[key]["best alternative"] = details[key]["best alternative"]
        if flags.sweep:
            known[key]["core.sweep"] = table.ari(methods.swept(table.Y, table.k))
        most = min(4 if flags.quick else USUAL_CLUSTERS, len(table.Y) // ROWS_PER_CLUSTER)
        for name, peer in () if flags.no_peers else PEERS.items():
            found = peer(table.Y, table.k, range(2, most + 1))
            for row, labels in zip((known[key], chosen[key]), found, strict=True):
                row |= {} if labels is None else {name: table.ari(labels)}
    common.report(pd.DataFrame(details).T.infer_objects(), "Each table", flags.out, "real")
    for rows, title, name in ((known, "the true K", "true-k"), (chosen, "K chosen", "chosen-k")):
        means = common.by_family(pd.DataFrame(rows).T)
        common.report(means, f"Mean ARI with {title}", flags.out, f"real-{name}")
    return None


if __name__ == "__main__":
    main()
