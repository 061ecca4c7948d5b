"""What mattered in a search, in words and as a table.

`choices` is the table `Result.choices`. It has a row for each value of each key that varied, with
the development AUC that the value gains against the average of that key's values.
"""

import pandas as pd

from tbsearch.results.choices import BETTER, CHANCE, MODEL, WORSE
from tbsearch.results.text_table import Table

_MOST_NAMED = 4
"""How many of the better values the conclusion names, and how many of the worse."""


def table_of_gains(choices: pd.DataFrame) -> Table:
    """Return `choices` as the report shows it. Its CSV file has the columns of `choices`."""
    rows = []
    for row in choices.itertuples():
        # `within` names the models and features among which the values were compared, unless that
        # is all of them.
        key = f"{row.key} ({row.within})" if row.within else row.key
        value = row.value
        # `varies_with` has the keys that only ever changed together with this one, and so share its
        # gain. A model's own keys are not listed beside it.
        if row.varies_with and row.key != MODEL:
            value += f", with {row.varies_with}"
        gain = "-" if pd.isna(row.gain) else f"{row.gain:+.3f}"
        if pd.notna(row.low):
            gain += f" ({row.low:+.3f} to {row.high:+.3f})"
        agreeing = f"{row.folds_agreeing} of {row.folds}" if row.folds else "-"
        trials = f"{row.trials:,} ({row.pruned:,} pruned)" if row.pruned else f"{row.trials:,}"
        rows.append((key, value, gain, row.verdict, agreeing, trials))
    header = ["Choice", "Value", "Gain (interval)", "Verdict", "Folds that agree", "Trials"]
    note = (
        "A gain is in development AUC, against the average of that choice's values, with the other "
        "choices held equal. The intervals allow for chance in the patients, and for how many "
        "values are compared. Folds share patients, so they often agree by chance."
    )
    if choices["pruned"].any():
        note += " A pruned trial is credited with what any complete ones gained after that epoch."
    return Table("choices", "What each choice gains or loses", header, rows, note, data=choices)


def choices_conclusion(choices: pd.DataFrame) -> str:
    """Return a sentence or two on which values are better or worse beyond chance."""
    if choices.empty:
        return "No key varied between the trials. The features of a forward search are in Winners."
    sentences = []
    for verdict in (BETTER, WORSE):
        clear = choices[choices["verdict"] == verdict]
        largest = clear.loc[clear["gain"].abs().nlargest(_MOST_NAMED).index]
        names = [f"{row.key}={row.value} ({row.gain:+.3f})" for row in largest.itertuples()]
        if len(clear) > len(largest):
            names.append(f"{len(clear) - len(largest)} more")
        if names:
            sentences.append(f"Clearly {verdict} than its alternatives: {', '.join(names)}.")
    if sentences:
        return " ".join(sentences)
    if (choices["verdict"] == CHANCE).any():
        return "No choice can be told from noise. With these patients, each gain could be chance."
    # There are gains but no intervals, since an interval needs several inner folds.
    if choices["gain"].notna().any():
        return "No choice can be told from noise: one hold-out does not show how large that is."
    return "No choice can be told from noise: there are too few trials to separate the choices."
