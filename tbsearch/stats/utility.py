"""What a test would do for a screening programme: predictive values and net benefit."""

import numpy as np

from tbsearch.base.records import Record
from tbsearch.stats.bootstrap import Estimate, interval
from trainables.examples import Array

_DRAWS = 20_000
"""The number of random draws behind each interval of a `ScreeningYield`."""
_RISKS = np.concatenate([np.arange(1, 20), np.arange(20, 81, 2)]) / 100
"""The risks on a decision curve: every 1% up to 20%, and then every 2% up to 80%."""


class ScreeningYield(Record):
    """What follows from a sensitivity and a specificity, at one prevalence."""

    rule: str
    """The rule of the threshold."""
    prevalence: float
    ppv: Estimate | None
    """The share of those called positive who are ill. None if nobody is called positive."""
    npv: Estimate | None
    """The share of those called negative who are not ill. None if nobody is called negative."""
    tests_saved: Estimate
    """The confirmatory tests that are saved per 1,000 people, compared with testing everyone."""
    cases_missed: Estimate
    """The cases that are missed per 1,000 people."""


class NetBenefit(Record):
    """One point of a decision curve (Vickers and Elkin, 2006), in true positives per person."""

    risk: float
    """The chance of disease from which a person is sent for a confirmatory test."""
    model: float
    """The net benefit of testing those to whom the model gives at least that risk."""
    everyone: float
    """The net benefit of testing everyone."""


def screening_yield(
    rule: str, rates: tuple[float, float], counts: tuple[float, float], prevalence: float
) -> ScreeningYield:
    """Return the yield of a specificity and a sensitivity that were measured on `counts` patients.

    Both pairs have the negatives first. The intervals come from draws of each rate from its
    posterior under Jeffreys's prior. That is a beta distribution, with half a patient added to
    those called rightly and half to those called wrongly.
    """

    def figures(specificity: Array, sensitivity: Array) -> dict[str, Array]:
        true_positives = prevalence * sensitivity
        false_negatives = prevalence * (1 - sensitivity)
        true_negatives = (1 - prevalence) * specificity
        false_positives = (1 - prevalence) * (1 - specificity)
        with np.errstate(invalid="ignore"):
            return {
                "ppv": true_positives / (true_positives + false_positives),
                "npv": true_negatives / (true_negatives + false_negatives),
                "tests_saved": 1000 * (true_negatives + false_negatives),
                "cases_missed": 1000 * false_negatives,
            }

    rng = np.random.default_rng(0)
    drawn_rates = [
        rng.beta(count * rate + 0.5, count * (1 - rate) + 0.5, _DRAWS)
        for rate, count in zip(rates, counts, strict=True)
    ]
    drawn = figures(*drawn_rates)
    observed = figures(*np.array(rates))
    estimates: dict[str, Estimate | None] = {}
    for name, value in observed.items():
        low, high = interval(drawn[name])
        # No draw is exactly 0 or 1, so the interval is widened to include such an observed value.
        bounds = [min(low, float(value)), max(high, float(value))]
        estimates[name] = None if np.isnan(value) else Estimate(mean=float(value), ci=bounds)
    return ScreeningYield(rule=rule, prevalence=prevalence, **estimates)


def decision_curve(labels: Array, risks: Array, weights: Array | None = None) -> list[NetBenefit]:
    """Return the net benefit of testing those whose risk reaches each level, and of testing all.

    `risks` are the model's scores as probabilities.
    """
    curve = []
    for risk in _RISKS:
        # Testing a positive gains 1. To test from this risk on is to accept (1 - risk) / risk
        # needless tests for each case found, so testing a negative costs the inverse of that.
        gains = np.where(labels == 1, 1, -risk / (1 - risk))
        is_tested = risks >= risk
        model = np.average(gains * is_tested, weights=weights)
        everyone = np.average(gains, weights=weights)
        curve.append(NetBenefit(risk=risk, model=round(model, 5), everyone=round(everyone, 5)))
    return curve
