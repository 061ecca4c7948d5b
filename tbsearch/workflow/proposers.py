"""Chooses how each fold's candidates are proposed: from the space, or by forward search.

A forward search (the `sfs.*` keys) keeps one configuration, its base, and adds one feature column
at each step.
"""

from dataclasses import dataclass

from tbsearch.costs.front_ends import feature_shape
from tbsearch.data.tables.table import column_name
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import SUBSET, Candidate, Params
from tbsearch.results.folder import RunFolder
from tbsearch.search.forward_search import ForwardSearch
from tbsearch.search.proposer import Proposer
from tbsearch.search.sampled_search import SampledSearch
from tbsearch.workflow.inputs import RunInputs
from trainables.catalogue import import_class
from trainables.learners.forward_step import can_batch_columns


@dataclass(frozen=True)
class Proposers:
    """The proposer of each outer fold, and then that of any search on all patients."""

    by_fold: list[Proposer]
    known: list[Params]
    """The configurations that are sure to be tried, apart from their feature subsets."""
    method: str
    """A phrase for the user, such as `forward search to 16 features`."""


def make_proposers(inputs: RunInputs) -> Proposers:
    """Return a forward search for each fold if `sfs.max_features` is set, or else a sampled one."""
    sfs = inputs.settings.sfs
    if sfs.max_features:
        return _forward_proposers(inputs)
    if sfs.start:
        raise InputError("sfs.start needs sfs.max_features, or a space such as sfs_logistic")
    return _sampling_proposers(inputs)


def _forward_proposers(inputs: RunInputs) -> Proposers:
    sfs = inputs.settings.sfs
    bases = _inherited_winners(inputs) if sfs.start else _only_point(inputs)
    searches: list[Proposer] = [
        _forward_search(base, sfs.max_features, development.audio_rate)
        for base, development in zip(bases, inputs.developments, strict=True)
    ]
    return Proposers(searches, bases, f"forward search to {sfs.max_features} features")


def _sampling_proposers(inputs: RunInputs) -> Proposers:
    settings = inputs.settings
    sampling = inputs.sampling
    portfolio = sampling.portfolio
    space = inputs.configuration.space
    searches: list[Proposer] = [
        # The pair of the run's seed and the fold's number seeds that fold's sampler.
        SampledSearch(space, sampling, (settings.seed, fold), settings.search.startup)
        for fold in range(len(inputs.folds))
    ]
    # `points` is None under TPE, whose candidates are not known in advance.
    known = [point.params for point in portfolio + (sampling.points or [])]

    methods: list[str] = []
    if portfolio:
        methods.append(f"a portfolio of {len(portfolio):,} configurations")
    if sampling.trials:
        if portfolio and settings.search.time and settings.search.trials is None:
            count = "further"  # The clock decides how many. `sampling.trials` is only a ceiling.
        else:
            count = f"{sampling.trials:,}"
        methods.append(f"{count} configurations ({sampling.sampler})")
    return Proposers(searches, known, ", then ".join(methods))


def _forward_search(base: Params, steps: int, audio_rate: int) -> ForwardSearch:
    """Return a forward search over the feature columns of the configuration `base`."""
    candidate = Candidate.from_params(base, audio_rate)
    model = candidate.model
    if model.recipe.pretrained:
        raise InputError("Forward search cannot take features away from a pre-trained network")
    if getattr(import_class(model.name), "needs_every_column", False):
        raise InputError(f"Forward search cannot take features away from the model {model.name}")
    _, column_count = feature_shape(candidate.features)
    return ForwardSearch(base, column_count, steps, can_batch_columns(model))


def _only_point(inputs: RunInputs) -> list[Params]:
    """Return the space's one configuration for each fold. Raise `InputError` if it has several."""
    space = inputs.configuration.space
    if space.size > 1:
        # These are the keys with more than one value in some branch, each once and in order.
        searched = dict.fromkeys(key for branch in space.branches for key in branch.pick_names)
        key_list = f" ({', '.join(searched)})" if searched else ""
        raise InputError(
            f"Forward search takes one configuration, but this space has several. Pin its keys"
            f"{key_list}, or search it first and then start from each fold's winner with "
            "sfs.start=RUN."
        )
    return [space.grid[0].params] * len(inputs.folds)


def _inherited_winners(inputs: RunInputs) -> list[Params]:
    """Return each fold's winning parameters from the run that `sfs.start` names.

    The training keys that the user gave this run, which are `pinned`, replace the winners' own.
    """
    assert inputs.settings.sfs.start
    earlier = RunFolder(inputs.settings.sfs.start).last_finished
    config = earlier.read_config()
    if config.data.fingerprint != inputs.dataset.fingerprint:
        raise InputError(
            f"sfs.start={earlier.path} was run on other data than {inputs.dataset.source}"
        )
    # Under other splits, its winners would have been chosen with the help of our test patients.
    if config.inputs["splits"] != inputs.splits_digest:
        raise InputError(f"sfs.start={earlier.path} was run on other splits than these")
    # A winner names the kind of sound that it reads, so both runs need the same column of kinds.
    earlier_sound = config.parsed_settings.data.levels.get("sound", "")
    sound = inputs.settings.data.levels.get("sound", "")
    if column_name(earlier_sound) != column_name(sound):
        setting = f"data.sound={earlier_sound}" if earlier_sound else "no data.sound"
        raise InputError(
            f"sfs.start={earlier.path} was run with {setting}, and so must this one be"
        )
    # The earlier run's final winner comes last, and is dropped if this run has no final model.
    winners = list(earlier.read_all_winners().values())[: len(inputs.folds)]
    if len(winners) < len(inputs.folds):
        raise InputError(f"protocol.final: sfs.start={earlier.path} has no final model to build on")
    bases = []
    for winner in winners:
        # If that run was a forward search too, this one starts again with no column chosen.
        without_subset = {key: value for key, value in winner.params.items() if key != SUBSET}
        bases.append(without_subset | inputs.configuration.pinned)
    return bases
