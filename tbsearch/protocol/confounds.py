"""Warns when the way that audio was recorded tells the label."""

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.protocol.metrics import auc

_LEAST_AUC, _MOST_P = 0.6, 0.01


def format_warnings(dataset: Dataset) -> list[str]:
    from scipy.stats import chi2_contingency

    labels, warnings = dataset.patients["label"], []
    labels = labels[labels >= 0]
    for name, field in (("sample rate", "sample_rate"), ("number of channels", "channels")):
        values = pd.Series(
            [getattr(clip, field) for clip in dataset.clips], dataset.rows["patient"]
        )
        if values.nunique() < 2 or labels.nunique() < 2:
            continue
        formats = values.groupby(level=0).agg(lambda own: " and ".join(map(str, sorted(set(own)))))
        shares = labels.groupby(formats).mean()
        strength = float(auc(labels.to_numpy(), formats[labels.index].map(shares).to_numpy()))
        table = pd.crosstab(formats[labels.index], labels)
        if strength >= _LEAST_AUC and chi2_contingency(table).pvalue < _MOST_P:
            examples = ", ".join(f"{share:.0%} at {value}" for value, share in shares.items())
            warnings.append(
                f"The {name} alone predicts the label, with AUC {strength:.2f} (positive: "
                f"{examples:.200}). A model may learn the recording device and not the cough."
            )
    return warnings
