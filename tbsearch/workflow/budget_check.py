"""Says before any training which candidates the `budget` keys rule out."""

from tbsearch.costs.exportable import export_obstacle
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import SUBSET, Candidate, Params
from tbsearch.workflow.inputs import RunInputs


def check_budget(inputs: RunInputs, known: list[Params]) -> list[str]:
    """Return notes on the `known` candidates that are over the budget or cannot be counted.

    Raise `InputError` if a fold would be left with none, and has no others to sample.
    """
    limits = inputs.settings.budget.limits
    if not (limits and known):
        return []
    if inputs.settings.sfs.max_features:
        known = [params | {SUBSET: [0]} for params in known]
    keys = " ".join(f"budget.{key}={limit:g}" for key, limit in limits.items())
    rate = inputs.developments[0].audio_rate
    obstacles = sorted(
        {export_obstacle(Candidate.from_params(p, rate)) or "" for p in known} - {""}
    )
    notes = []
    if obstacles:
        notes.append(f"{keys} rules out what cannot be exported: {', '.join(obstacles)}.")
    fitting, costs = min(
        ((sum(fold.fits([params]) for params in known), fold) for fold in inputs.costs),
        key=lambda pair: pair[0],
    )
    if not fitting and inputs.sampling.points is not None:
        counted = list(filter(None, (costs.facts([params]) for params in known)))
        least = [
            f"The least is {min(c[key] for c in counted):.3g} {key}." for key in limits if counted
        ]
        raise InputError(" ".join([f"No candidate fits {keys}.", *least, *notes]))
    if fitting < len(known):
        notes.append(
            f"Over {keys}, and so not trained: {len(known) - fitting} of {len(known)} candidates."
        )
    return notes
