"""ARI on real tables with the true K: the defaults, the paper's recipe and two baselines."""

from collections.abc import Sequence

import pandas as pd

from experiments import common, methods

PAPER_TABLES = ("iris", "wine27", "usps358", "satellite")


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = common.parser(__doc__, "a folder of tables (default: those that scikit-learn ships)")
    parser.add_argument("--seeds", type=int, default=10, help="for the defaults and k-means")
    flags = parser.parse_args(argv)
    seeds, rows = 2 if flags.quick else flags.seeds, {}
    for name, table in common.real_tables(flags.data, flags.quick):
        ari = methods.score(methods.ours(), [table] * seeds)[0]
        row = {"defaults": ari.mean(), "worst seed": ari.min(), "best seed": ari.max()}
        for peer, method in methods.BASELINES.items():
            # A full covariance for thousands of columns takes long enough once.
            repeats = 1 if table[0].shape[1] > 1000 else seeds
            row[peer] = methods.score(method, [table] * repeats)[0].mean()
        if name in PAPER_TABLES and not flags.quick:
            row |= {
                peer: methods.score(method, [table])[0].item()
                for peer, method in methods.recipes("DkB").items()
            }
        rows[name] = row
    frame = pd.DataFrame(rows).T
    frame.loc["mean"] = frame.mean(skipna=False)
    common.report(frame, "Mean ARI", flags.out, "real")


if __name__ == "__main__":
    main()
