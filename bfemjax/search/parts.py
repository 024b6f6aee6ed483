"""The search on a large table: one fit with many parts, and every K as a cut of one tree."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels, match_known
from bfemjax.core import MODELS, Config
from bfemjax.engine.lanes import Lane
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.graph import levels
from bfemjax.graph.metric import WIDTH, fisher_axes, link
from bfemjax.graph.moments import moments_of
from bfemjax.graph.neighbours import Graph
from bfemjax.graph.tree import AXES, MOST_PARTS, Tree, cut_finely, grow_tree
from bfemjax.search import cuts
from bfemjax.search.choice import best_for_each_k
from bfemjax.search.evidence import is_gaussian
from bfemjax.search.problem import NO_START, Cell, Problem
from bfemjax.search.rare import find_rare
from bfemjax.search.records import Candidate, Chain, Choice, Standing
from bfemjax.search.survey import Survey, carry_over, take_survey

# Half of the F-step's scatter is isotropic noise, or fine parts would draw it to minor axes.
CONFIG = Config(shrinkage=0.5, latent_dim=AXES, max_iter=1)
# Past the usual range, each level that is kept has about this many times the last one's clusters.
# A level needs no chain, so they lie closer than the values of K in a search by chains.
_STEP = 1.2
# They end at this many times the distinct groups.
_FINEST = 3
# Plain Gaussians may lose this share of the links that the parts keep inside clusters.
_ALLOWANCE = 0.001
# An iteration costs K d², so a plain model with many clusters keeps only this many axes.
_PLAIN_AXES = 64
# A chain seldom converges in fewer.
_LEAST_ITERATIONS = 5
# The few sizes to which the parts' fit is padded, so that most tables share one program.
_LEAST_ROWS, _WIDTHS, _SIZES = 4096, (8, 16, WIDTH), (128, 192, MOST_PARTS)


class Grouped(NamedTuple):
    """Rows in the learnt axes, their graph there, and its tree."""

    x: Floats
    graph: Graph
    tree: Tree


class Plain(NamedTuple):
    """The lane for one Gaussian a cluster, and whether it runs on the survey alone."""

    lane: Lane
    sampled: bool


def with_rare_groups(problem: Problem, survey: Survey) -> tuple[Survey, Labels]:
    """Return the survey with any groups too rare to show in it, and its first parts."""
    parts = first_parts(survey.sketch.rows, problem.seed)
    if survey.complete:
        return survey, parts
    problem.engine.stage("Seeking rare groups")
    rare = find_rare(problem, survey.given, parts)
    if not problem.engine.total(rare.sum()):
        return survey, parts
    survey = take_survey(problem, len(survey.sample.rows.weights), rare)
    return survey, first_parts(survey.sketch.rows, problem.seed)


def first_parts(rows: Reduced, seed: int) -> Labels:
    """Return the small communities of the graph in the leading axes."""
    return cut_finely(rows.coordinates, link(rows.coordinates, rows.weights), seed)


def group(rows: Reduced, parts: Labels, seed: int, n_clusters: int) -> Grouped:
    """Link rows in the axes that tell some first parts apart, and grow that graph's tree."""
    x = fisher_axes(rows.coordinates, rows.weights, parts)
    graph, least = link(x, rows.weights), min(n_clusters, MOST_PARTS)
    return Grouped(x, graph, grow_tree(x, rows.weights, graph, seed, least, rows.known))


def search_by_parts(problem: Problem, survey: Survey, grouped: Grouped) -> Choice:
    """Fit the parts, describe each level by them, and keep plain Gaussians if they do as well."""
    engine, (_, graph, tree), rows = problem.engine, grouped, survey.given.leading(WIDTH)
    problem, k = _choose_level(problem, tree)
    lane, allowance = _parts_lane(problem, rows, tree), _allowance(grouped, rows, k)
    promising = _loss_if_plain(grouped, rows.weights, k) < allowance
    plain = _plain_lane(problem, rows, k) if promising else None
    engine.stage("Fitting the parts")
    engine.warm([lane, plain.lane] if plain else [lane])
    (parts,) = engine.run([lane])

    candidates = _describe_levels(
        problem, tree, cuts.Groups.of(rows, tree.parts, parts.subspace), survey
    )
    by_k = best_for_each_k(candidates, "icl")
    if plain:
        engine.stage("Trying one Gaussian a cluster")
        labels = candidates[by_k[k]].part_clusters[parts.labels]  # type: ignore[index]
        rival = _run_plain(problem, survey, plain, candidates[by_k[k]], labels)
        found = rival.outcome.labels if rival.sampled else survey.gather(rival.outcome.labels)
        loss = graph.inside(labels) - graph.inside(found)
        if rival.outcome.sound and loss < allowance:
            candidates[by_k[k]] = rival
    scored = "distinct" if problem.criterion == "distinct" else "score"
    criterion = scored if problem.judged else "icl"
    fitted = Candidate(Cell(lane.n_clusters, MODELS[lane.config.model]), [Chain("tree", parts)], 0)
    return Choice(candidates, criterion, by_k, candidates[by_k[k]], levels.n_distinct(tree), fitted)


def _describe_levels(
    problem: Problem, tree: Tree, parts: cuts.Groups, survey: Survey
) -> list[Candidate]:
    """Return a candidate for each K and submodel."""
    scores, rows, sampled = levels.scores(tree), survey.given, not survey.complete

    def describe(k: int) -> list[Candidate]:
        cut = _numbered(tree, k, rows)
        clusters = cuts.fisher_step(problem, parts, cut)
        standing = Standing(True, scores[k - 1], tree.gains[k - 1])
        chains = {
            m: Chain("tree", cuts.as_gaussians(problem, clusters, m), standing)
            for m in problem.models
        }
        return [
            Candidate(Cell(k, m), [chain], 0, sampled=sampled, part_clusters=cut)
            for m, chain in chains.items()
        ]

    return [candidate for level in in_parallel(describe, problem.counts) for candidate in level]


def _choose_level(problem: Problem, tree: Tree) -> tuple[Problem, int]:
    """Return the problem with the levels to keep as its range, and the level to take."""
    scores, distinct = levels.scores(tree), levels.n_distinct(tree)
    counts, first = set(problem.counts), problem.counts[0]
    if problem.open_range:
        last, most = problem.counts[-1], min(levels.span(tree)[1], _FINEST * distinct)
        steps = np.arange(1, np.log(most / last) / np.log(_STEP))
        counts |= {*(last * _STEP**steps).round().astype(int).tolist(), most}
        counts |= {int(scores.argmax()) + 1, distinct}
    kept = tuple(k for k in sorted(counts) if first <= k <= len(scores))
    if problem.criterion == "distinct":
        return replace(problem, counts=kept), max((k for k in kept if k <= distinct), default=first)
    return replace(problem, counts=kept), max(kept, key=lambda k: scores[k - 1])


def _numbered(tree: Tree, k: int, rows: Reduced) -> Labels:
    """Return each part's cluster, among K that are numbered as any known rows have them."""
    cut = tree.cuts[k - 1]
    if rows.known is None:
        return cut
    numbered = np.empty_like(cut)
    numbered[tree.parts] = match_known(cut[tree.parts], rows.known, rows.weights, k)
    return numbered


def _parts_lane(problem: Problem, rows: Reduced, tree: Tree) -> Lane:
    """Return one iteration from the graph's parts. More would draw them away from its borders."""
    n_parts, given = len(tree.cuts), problem.config
    n_rows, width = rows.coordinates.shape
    shape = max(1 << (n_rows - 1).bit_length(), _LEAST_ROWS), next(w for w in _WIDTHS if width <= w)
    table = problem.engine.place_reduced("parts", rows._replace(known=None), problem.summary, shape)
    table = replace(table, sizes={n_parts: next(size for size in _SIZES if n_parts <= size)})
    d = max(AXES, given.latent_dim or 0)
    config = replace(
        CONFIG,
        model=min(problem.models, key=lambda name: (name != Config.model, MODELS.index(name))),
        shrinkage=CONFIG.shrinkage if given.shrinkage is None else given.shrinkage,
        latent_dim=d,
        covariance_prior=min(d, problem.summary.max_dim) + 2,
    )
    return Lane(table, config, n_parts, tree.parts)


def _allowance(grouped: Grouped, rows: Reduced, k: int) -> float:
    """Return the share of the links that plain Gaussians may lose, and still do as well.

    Where the clusters are Gaussian, the model draws better borders than the graph does, and so may
    cut twice as many links.
    """
    labels = grouped.tree.cut(k)
    gaussian = is_gaussian(rows.coordinates[:, :AXES], labels, rows.weights)
    return _ALLOWANCE + gaussian * (1 - grouped.graph.inside(labels))


def _loss_if_plain(grouped: Grouped, weights: Floats, k: int) -> float:
    """Return the share of the links that are lost by Gaussians with one covariance."""
    x, labels = grouped.x, grouped.tree.cut(k)
    moments = moments_of(x, weights, labels)
    means = moments.sums / moments.counts[:, None]
    pulls = np.linalg.lstsq(moments.scatters().sum(0) / weights.sum(), means.T)[0]
    found = (x @ pulls + np.log(moments.counts) - (means.T * pulls).sum(0) / 2).argmax(1)
    return grouped.graph.inside(labels) - grouped.graph.inside(found)


def _plain_lane(problem: Problem, rows: Reduced, k: int) -> Plain:
    """Return a lane with no start yet: on all the rows, or if those take too long on the survey."""
    config = replace(problem.config, latent_dim=problem.config.latent_dim or _PLAIN_AXES)
    plain = replace(problem, counts=(k,), config=config)
    sampled = plain.affordable(k) < _LEAST_ITERATIONS
    table = plain.engine.place_reduced("sample", rows, plain.summary) if sampled else plain.table
    return Plain(plain.lane(table, Cell(k), NO_START), sampled)


def _run_plain(
    problem: Problem, survey: Survey, plain: Plain, cut: Candidate, labels: Labels
) -> Candidate:
    """Run one Gaussian a cluster to its end, from a partition of the survey."""
    lane, sampled = plain
    if not sampled:
        (labels,) = carry_over(
            problem, survey, [cut.outcome._replace(labels=labels.astype(np.int16))]
        )
    config = replace(lane.config, model=cut.cell.model)
    (outcome,) = problem.engine.run([replace(lane, config=config, partition=labels)])
    return cut.continued(outcome, cut.standing)._replace(sampled=sampled, part_clusters=None)
