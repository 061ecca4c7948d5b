from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tbsearch.data.tables.clinical import as_numbers, read_clinical
from tbsearch.data.tables.clinical_checks import (
    cell_warnings,
    identifies_people,
    measurements,
    missing_value_codes,
)
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.data.tables.numbers import read_numbers
from tbsearch.errors import InputError


def read(cells, beside=None, decimal="auto"):
    rows = {"path": "a.wav", "patient": [f"p{n}" for n in range(len(cells))], "x": cells}
    pd.DataFrame(rows | {"other": beside or ""}).to_csv("study.csv", index=False)
    return read_clinical(read_manifest(Path("study.csv"), None), ["x"], decimal=decimal)


@pytest.mark.parametrize(
    ("cells", "beside", "expected"),
    [
        (["1,009", "950"], "36.6", [1009, 950]),
        (["1.009", "950"], "36,6", [1009, 950]),
        (["1,009", "950.5"], None, [1009, 950.5]),
        (["1.009", "950,5"], None, [1009, 950.5]),
        (["1,009", "1,200,000"], None, [1009, 1_200_000]),
        (["1.009,5", "1.009"], None, [1009.5, 1009]),
        (["1 009", "1\u202f010", "1'011", "950"], None, [1009, 1010, 1011, 950]),
        (["1.009", "1.020"], None, [1.009, 1.02]),
        (["1,009", "1,020"], "36,6", [1.009, 1.02]),
        (["1,009", "0,998"], None, [1.009, 0.998]),
        (["\u22121.5", "2"], None, [-1.5, 2]),
        (["37.4 C", "36.9°C", "38 °c"], None, [37.4, 36.9, 38]),
        (["1 year", "30 years", "NA"], None, [1, 30, np.nan]),
        (["1,009 cells/µL", "950 cells/µL"], "36.6", [1009, 950]),
        (["95%", "99 %"], None, [95, 99]),
        (["500 /mm3", "600/mm3"], None, [500, 600]),
        (["5.5 x10^9/L", "7x10^9/l"], None, [5.5, 7]),
    ],
)
def test_measurements_are_read_as_they_were_meant(cells, beside, expected):
    np.testing.assert_array_equal(as_numbers(read(cells, beside).table["x"]), expected)


@pytest.mark.parametrize(
    ("cells", "beside"),
    [
        (["1,009", "950"], None),
        (["1.009", "950"], None),
        (["1,009", "950"], "36,6"),
        (["1.009", "1.020"], "36,6"),
        (["1,009", "2.5", "3,5"], None),
    ],
)
def test_a_number_that_could_be_either_is_refused_until_the_mark_is_named(cells, beside):
    with pytest.raises(InputError, match=r"row 2: x .* could be 1009 or 1\.009.*data\.decimal"):
        read(cells, beside)
    own, other = ("point", "comma") if "." in cells[0] else ("comma", "point")
    for decimal, expected in ((own, 1.009), (other, 1009), ("either", 1.009)):
        assert as_numbers(read(cells, beside, decimal).table["x"])[0] == expected


@given(st.lists(st.integers(0, 10**9), min_size=1), st.integers(0, 3), st.booleans(), st.booleans())
def test_a_formatted_number_is_never_misread(wholes, places, grouped, german):
    values = [whole / 10**places for whole in wholes]
    texts = [f"{value:{',' if grouped else ''}.{places}f}" for value in values]
    texts = [text.translate(str.maketrans(",.", ".,")) if german else text for text in texts]
    numbers = read_numbers(pd.Series(texts), "auto", {"," if german else "."})
    faulty = [row for row, _ in numbers.faults]
    assert list(np.delete(as_numbers(numbers.cells), faulty)) == list(np.delete(values, faulty))


@pytest.mark.parametrize("odd", ["99.1 F", "37.2"])
def test_a_cell_in_another_unit_or_none_is_refused(odd):
    with pytest.raises(InputError, match=r"row 9: x .* differs in its unit"):
        read([f"3{n}.5 C" for n in range(7)] + [odd])


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "3rd"],
        ["1+", "2+"],
        ["20 to 29", "30 to 39"],
        ["none", "1 dose", "2 doses"],
        ["120/80"],
    ],
)
def test_grades_and_bands_stay_categories(cells):
    assert read(cells).table["x"].tolist() == cells


@pytest.mark.filterwarnings("error")
def test_hundreds_of_columns_are_read_without_a_warning():
    names = [f"c{n}" for n in range(150)]
    rows = {"path": "a.wav", "patient": ["a", "b"]} | dict.fromkeys(names, (1, 2))
    pd.DataFrame(rows).to_csv("wide.csv", index=False)
    assert read_clinical(read_manifest(Path("wide.csv"), None), names).table.shape == (2, 150)


RNG = np.random.default_rng(0)
AGES, COUNTS = RNG.integers(18, 85, 60), RNG.integers(40, 1400, 60)


@pytest.mark.parametrize(
    ("values", "added", "codes"),
    [
        (AGES, [999, -99, -99], [999, -99]),
        (AGES, [-1], [-1]),
        (AGES, [999, 998, 888], [999, 998, 888]),
        (AGES % 2, [8, 9], [9, 8]),
        (COUNTS, [-99, -88], [-88, -99]),
        (AGES, [99] * 9, [99]),
        (AGES, [88, 99], []),
        (COUNTS, [999] * 6, [999]),
        (COUNTS, [999, 99], []),
        (AGES % 2, [9], [9]),
        (AGES % 2, [], []),
        (AGES % 2 * 2 - 1, [], []),
        (AGES / 20 + 35, [0], [0]),
        (AGES % 5 + 97, [], []),
    ],
)
def test_codes_for_missing_values_are_told_from_measurements(values, added, codes):
    assert missing_value_codes(np.append(values, added).astype(float)) == codes


def test_a_few_values_in_another_unit_are_warned_of_and_kept_out_of_the_range():
    temperatures = np.append(AGES / 20 + 35, [98.6, 99.1, 101.3])
    assert measurements(temperatures).tolist() == temperatures[:60].tolist()
    (warning,) = cell_warnings(pd.DataFrame({"temp": temperatures.astype(str)}), ["temp"])
    assert "far from everyone else's for 3 patients" in warning


def test_codes_and_empty_columns_are_warned_of():
    table = pd.DataFrame({"age": [*map(str, AGES), "999"], "cd4": "", "sex": "f"})
    codes, empty = cell_warnings(table, ["age", "cd4"])
    assert "age has 999 for 1 patient" in codes and "cd4 is empty for 61 of 61" in empty


@pytest.mark.parametrize(
    ("cells", "identifies"),
    [
        ([f"l-{n}" for n in range(40)], True),
        ([f"household {n // 3}" for n in range(60)], True),
        ([f"2024-03-{n % 28 + 1:02}" for n in range(40)], True),
        ([f"{n:04}" for n in range(12)], True),
        (range(1, 41), True),
        (range(20_240_001, 20_250_000, 377), True),
        (np.unique(COUNTS), False),
        (range(151_000, 450_000, 7000), False),
        ([f"district {n % 10}" for n in range(60)], False),
    ],
)
def test_ids_are_told_from_measurements_and_categories(cells, identifies):
    assert identifies_people(pd.Series(list(map(str, cells)))) == identifies
