import pytest

from tbsearch.reporting.names import setting_name


@pytest.mark.parametrize(
    ("key", "value", "name"),
    [
        ("train.schedule", "linear", "schedule linear"),
        ("model.scale", "mel", "scale mel"),
        ("model.freeze", "all_but_last", "freeze all but last"),
        ("model.head", "my_heads:Wide", "head my_heads:Wide"),
    ],
)
def test_a_setting_is_not_named_after_a_kind_of_features(key, value, name):
    assert setting_name(key, value) == name
