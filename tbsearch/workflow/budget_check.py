"""Says before any training which candidates the `budget` keys rule out.

Those keys limit the size and the arithmetic of a winner, as it would be exported. The costs of a
candidate that cannot be exported cannot be counted, so it fits no budget.
"""

from tbsearch.costs.exportable import export_obstacle
from tbsearch.costs.fold_costs import FoldCosts
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import SUBSET, Candidate, Params
from tbsearch.workflow.inputs import RunInputs


def check_budget(inputs: RunInputs, known: list[Params]) -> list[str]:
    """Return notes on the candidates that are over the budget or cannot be counted.

    `known` are the candidates that are sure to be tried. Raise `InputError` if a fold would be left
    with none, and has no others to sample.
    """
    limits = inputs.settings.budget.limits
    if not (limits and known):
        return []
    if inputs.settings.sfs.max_features:
        # A forward search's smallest candidates have one feature column, so those are checked.
        # Column 0 stands for any.
        known = [params | {SUBSET: [0]} for params in known]
    budget_keys = " ".join(f"budget.{key}={limit:g}" for key, limit in limits.items())
    notes = []
    # No obstacle depends on the sample rate, so any fold's will do.
    if obstacles := _export_obstacles(known, inputs.developments[0].audio_rate):
        notes.append(f"{budget_keys} rules out what cannot be exported: {', '.join(obstacles)}.")

    # Costs differ between folds, since some models keep their training rows.
    fitting_by_fold = [sum(costs.fits([params]) for params in known) for costs in inputs.costs]
    fewest_fitting = min(fitting_by_fold)
    # `points` is None under TPE, which may yet propose a candidate that fits.
    if fewest_fitting == 0 and inputs.sampling.points is not None:
        tightest_fold = inputs.costs[fitting_by_fold.index(fewest_fitting)]
        least_costs = _describe_least_costs(tightest_fold, known, limits)
        raise InputError(" ".join([f"No candidate fits {budget_keys}.", *least_costs, *notes]))
    if fewest_fitting < len(known):
        over = len(known) - fewest_fitting
        notes.append(f"Over {budget_keys}, and so not trained: {over} of {len(known)} candidates.")
    return notes


def _export_obstacles(known: list[Params], audio_rate: int) -> list[str]:
    """Return the distinct things that keep any of these candidates from being exported."""
    obstacles: set[str] = set()
    for params in known:
        if obstacle := export_obstacle(Candidate.from_params(params, audio_rate)):
            obstacles.add(obstacle)
    return sorted(obstacles)


def _describe_least_costs(
    costs: FoldCosts, known: list[Params], limits: dict[str, float]
) -> list[str]:
    """Return a sentence for each limit, with the lowest cost of a candidate that can be counted."""
    all_facts = [costs.facts([params]) for params in known]
    counted = [facts for facts in all_facts if facts]
    if not counted:
        return []
    sentences = []
    for key in limits:
        least = min(facts[key] for facts in counted)
        sentences.append(f"The least is {least:.3g} {key}.")
    return sentences
