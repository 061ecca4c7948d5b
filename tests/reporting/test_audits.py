import numpy as np
import pytest

from tbsearch.reporting.audits import audit_table
from tbsearch.results.analyses import Audit, AuditSearch


@pytest.mark.parametrize(
    ("top", "slope", "noise", "answer"),
    [
        (0.8, 0.05, 0.003, "more patients would probably help."),
        (0.8, 0, 0.003, "levelled off"),
        (0.5, 0, 0.003, "flat near chance"),
        (0.8, 0.01, 0.05, "cannot be told"),
    ],
)
def test_a_learning_curve_says_whether_more_patients_would_help(top, slope, noise, answer):
    rng = np.random.default_rng(0)
    repeats = [
        AuditSearch(
            condition=f"{share}%",
            number=number,
            valid_as_performance=True,
            auc=top + slope * np.log2(share / 100) + rng.normal(0, noise),
            dev_auc=0.9,
            development_patients=1.5 * share,
        )
        for number in range(3)
        for share in (20, 40, 60, 80, 100)
    ]
    audit = Audit(
        kind="learning-curve", synthetic=True, count=3, observed=top, repeats=repeats, planned=15
    )
    table = audit_table(audit)
    assert answer in table.note and "From 60 to 150 development patients" in table.note
    assert [row[-1] for row in table.rows] == ["30", "60", "90", "120", "150"]
