"""What a test would do for a screening programme: predictive values and net benefit."""

import numpy as np

from tbsearch.base.records import Record
from tbsearch.stats.bootstrap import Estimate, interval
from trainables.examples import Array

_DRAWS = 20_000
_RISKS = np.concatenate([np.arange(1, 20), np.arange(20, 81, 2)]) / 100


class ScreeningYield(Record):
    """What follows from a sensitivity and a specificity, at one prevalence."""

    rule: str
    """The rule of the threshold."""
    prevalence: float
    ppv: Estimate | None
    npv: Estimate | None
    """None if nobody is called negative, as `ppv` is if nobody is called positive."""
    tests_saved: Estimate
    """Confirmatory tests per 1,000 people, against testing everyone."""
    cases_missed: Estimate
    """Per 1,000 people."""


class NetBenefit(Record):
    """One point of a decision curve (Vickers and Elkin, 2006), in true positives per person."""

    risk: float
    model: float
    everyone: float


def screening_yield(
    rule: str, rates: tuple[float, float], counts: tuple[float, float], prevalence: float
) -> ScreeningYield:
    """Return the yield of a specificity and a sensitivity that were measured on `counts` patients.

    Both pairs have the negatives first. The intervals follow from Jeffreys's for the two rates.
    """

    def figures(specificity: Array, sensitivity: Array) -> dict[str, Array]:
        found = prevalence * sensitivity
        missed = prevalence * (1 - sensitivity)
        cleared = (1 - prevalence) * specificity
        alarmed = (1 - prevalence) * (1 - specificity)
        with np.errstate(invalid="ignore"):
            return {
                "ppv": found / (found + alarmed),
                "npv": cleared / (cleared + missed),
                "tests_saved": 1000 * (cleared + missed),
                "cases_missed": 1000 * missed,
            }

    rng = np.random.default_rng(0)
    estimates = dict[str, Estimate | None]()
    pairs = zip(rates, counts, strict=True)
    drawn = figures(*(rng.beta(n * r + 0.5, n * (1 - r) + 0.5, _DRAWS) for r, n in pairs))
    for name, value in figures(*np.array(rates)).items():
        low, high = interval(drawn[name])
        bounds = [min(low, float(value)), max(high, float(value))]
        estimates[name] = None if np.isnan(value) else Estimate(mean=float(value), ci=bounds)
    return ScreeningYield(rule=rule, prevalence=prevalence, **estimates)


def decision_curve(labels: Array, risks: Array, weights: Array | None = None) -> list[NetBenefit]:
    """Return the net benefit of testing those whose risk reaches each level, and of testing all."""
    curve = []
    for risk in _RISKS:
        gains = np.where(labels == 1, 1, -risk / (1 - risk))
        tested = np.average(gains * (risks >= risk), weights=weights)
        everyone = np.average(gains, weights=weights)
        curve.append(NetBenefit(risk=risk, model=round(tested, 5), everyone=round(everyone, 5)))
    return curve
