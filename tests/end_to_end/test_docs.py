import re

from tbsearch.config.settings import setting_keys
from tbsearch.spaces.keys import COMMON_KEYS
from tests.helpers import ROOT

REFERENCE = (ROOT / "docs" / "configuration.md").read_text()


def test_the_reference_has_every_key():
    assert [key for key in [*setting_keys(), *COMMON_KEYS] if f"`{key}`" not in REFERENCE] == []


def test_the_python_example_runs(cluster, capsys):
    exec(re.search(r"```python\n(.*?)```", REFERENCE, re.DOTALL)[1], {})
    output = capsys.readouterr().out
    assert "ci_low" in output and "synthetic-" in output
