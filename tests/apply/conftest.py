import pytest

import tbsearch
from tests.apply.clinic import STUDY, write_people
from tests.helpers import POOLED, QUICK, write_space


@pytest.fixture(scope="package")
def screen(cluster, tmp_path_factory):
    """A run with clinical columns and a final model."""
    folder = tmp_path_factory.mktemp("screen")
    study = write_people(STUDY, folder=folder, temp=lambda rows: rows["temp"].astype(str) + " C")
    space = write_space(
        folder / "space.yaml", model={"name": "logistic", "C": {"choice": [1, 9]}}, features=POOLED
    )
    keys = {"clinical.columns": "temp,cd4,fever", "protocol.final": True, "subgroups": "fever"}
    keys |= {"calibration": "platt", "report.enabled": True}
    return tbsearch.run(space, study, out=folder / "run", **QUICK | keys)
