"""Scores each fold's winner on its test patients, once `winners.json` has sealed the choice.

Only this module opens the test views, which hold the rows of each fold's test patients.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from statistics import fmean

import numpy as np

from tbsearch.base.files import write_atomically
from tbsearch.errors import without_names
from tbsearch.features.columns import agreement
from tbsearch.protocol.testing import open_test_views
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import FoldResult, Spread, Summary, TrialCounts
from tbsearch.tasks.interface import FoldTest
from tbsearch.workflow.inputs import RunInputs


def evaluate(inputs: RunInputs, folder: RunFolder, journal: Journal, caveats: list[str]) -> Summary:
    """Write the predictions, and then `results.json`, which marks the run as finished.

    `caveats` are warnings about how the search went, to be stored with the results.
    """
    winners = folder.read_winners()
    settings = inputs.settings
    measured = inputs.task.evaluate(_fold_tests(inputs, folder), winners, inputs.cohort, settings)
    write_atomically(folder.predictions, measured.predictions.to_csv(index=False))
    if measured.cough_predictions is not None:
        write_atomically(folder.cough_predictions, measured.cough_predictions.to_csv(index=False))

    folds = [
        FoldResult(
            **winner.model_dump(
                include={"outer_fold", "trial", "dev_auc", "expected_auc", "threshold"}
            ),
            patients=len(fold.test),
            **figures,
        )
        for winner, fold, figures in zip(winners, inputs.splits, measured.folds, strict=True)
    ]
    # Only the outer folds' trials are counted. Any search on all patients is numbered after them.
    statuses = Counter(trial.status for trial in journal.trials if trial.fold < len(winners))
    dev_aucs = [winner.dev_auc for winner in winners]
    # The expected AUC is the cross-fitted one. Its mean is given only if every fold has one.
    expected_aucs = [winner.expected_auc for winner in winners if winner.expected_auc is not None]
    feature_subsets = [winner.features or [] for winner in winners]
    summary = Summary(
        synthetic=inputs.dataset.synthetic,
        space=inputs.configuration.name,
        task=inputs.task.name,
        **measured.figures,
        folds=folds,
        dev_auc=Spread(mean=float(np.mean(dev_aucs)), std=float(np.std(dev_aucs))),
        expected_auc=fmean(expected_aucs) if len(expected_aucs) == len(winners) else None,
        trials=TrialCounts(
            complete=statuses["complete"], pruned=statuses["pruned"], failed=statuses["failed"]
        ),
        warnings=without_names([*measured.warnings, *caveats, *inputs.warnings]),
        intervals="dependent folds",  # The intervals allow for the folds' shared training patients.
        # After a forward search, this says how far the folds chose the same features.
        sfs=agreement(feature_subsets, settings.sfs.rule) if settings.sfs.max_features else None,
    )
    summary.write(folder.results)
    return summary


def _fold_tests(inputs: RunInputs, folder: RunFolder) -> Iterator[FoldTest]:
    """Yield each fold's winner with its test rows.

    The models are read back from disk, so the figures are those of what was saved.
    """
    views = open_test_views(inputs.dataset, inputs.splits, folder.winners)
    for fold, view in enumerate(views):
        features = partial(inputs.extractor.originals, positions=view.positions)
        model = SavedModel.load(folder.model(fold))
        yield FoldTest(fold, model, view.rows, view.positions, features)
