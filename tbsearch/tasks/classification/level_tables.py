"""The tables of test figures by site, device, kind of sound, kind of negative and subgroup."""

from collections.abc import Iterator
from dataclasses import replace

from tbsearch.errors import pluralize
from tbsearch.results.summary import (
    Confounding,
    DeviceAgreement,
    Figures,
    Flow,
    GroupResult,
    NegativeResult,
    SoundResult,
)
from tbsearch.results.text_table import Table, figure, with_interval
from tbsearch.stats.bootstrap import Estimate


def what_is_scored(flow: Flow) -> str:
    """Return sentences on what the figures count. Empty if that is simply patients."""
    patients = pluralize(flow.analysed, "patient")
    # `flow.exams` is None without `data.device`, and `flow.visits` is None without `data.visit`.
    if flow.exams:
        visits = f" at {flow.visits:,} visits" if flow.visits else ""
        return (
            f"Each score is of one exam: one visit on one device. The study has {flow.exams:,}, "
            f"of {patients}{visits}. A visit's exams share its weight, and the intervals resample "
            "patients."
        )
    if flow.visits:
        return (
            f"Each score is of one visit. The study has {flow.visits:,}, of {patients}. The "
            "intervals resample patients."
        )
    return ""


def level_tables(figures: Figures) -> Iterator[Table]:
    """Yield the tables for whichever of these breakdowns the study has."""
    if figures.site:
        yield from _confounding("site", figures.site, figures.site.sites)
    if figures.device:
        yield from _confounding("device", figures.device, figures.device.devices)
    if figures.device and figures.device.agreement:
        yield _agreement(figures.device.agreement)
    if figures.sounds:
        yield _sounds(figures.sounds)
    if figures.negatives:
        yield _negatives(figures.negatives)
    for number, (column, groups) in enumerate(figures.subgroups.items(), 1):
        yield group_table(f"subgroups_{number}", column, groups)


def group_table(name: str, column: str, groups: list[GroupResult]) -> Table:
    """Return a table with a row for each group.

    `name` is the table's key in a report. `column` is what the groups differ in, such as "site".
    """
    header = [column, "Patients", "Positive", "Test AUC (95% interval)"]
    header += ["Sensitivity", "Specificity"]
    rows = [
        (
            group.group,
            group.patients,
            group.positive,
            with_interval(group.auc),
            rate_text(group.sensitivity, group.sensitivity_ci),
            rate_text(group.specificity, group.specificity_ci),
        )
        for group in groups
    ]
    return Table(name, f"By {column}", header, rows, at_threshold=True)


def rate_text(value: float | None, ci: list[float] | None) -> str:
    """Format a rate with its interval, which an earlier format may lack, or None as a dash."""
    return with_interval(Estimate(mean=value, ci=ci)) if ci else figure(value)


def _confounding(
    level: str, confounding: Confounding, groups: list[GroupResult]
) -> Iterator[Table]:
    """Yield the figures of each site or device, and then how well the score tells each from others.

    `level` is `site` or `device`. The second table is left out if it would have no figure, as when
    each fold tests a single site.
    """
    # "Site alone" scores each patient by their site's prevalence, without the sound.
    note = (
        f"{level.capitalize()} alone gives AUC {with_interval(confounding.alone)}. "
        f"Comparing patients of one {level} only, the model gives "
        f"{with_interval(confounding.within)}."
    )
    yield replace(group_table(f"{level}s", level, groups), note=note)
    rows = [
        (
            group.group,
            figure(group.site_auc_among_negatives),
            figure(group.site_auc_among_positives),
        )
        for group in groups
    ]
    aucs = [group.site_auc_among_negatives for group in groups]
    aucs += [group.site_auc_among_positives for group in groups]
    if any(auc is not None for auc in aucs):
        header = [level.capitalize(), "AUC among negatives", "AUC among positives"]
        note = (
            f"At 0.5 the score says nothing of the {level}. Far from it, the model hears the "
            f"{level}."
        )
        yield Table(f"{level}s_told", f"The score as a test for each {level}", header, rows, note)


def _agreement(agreement: DeviceAgreement) -> Table:
    """Return the table of how far the devices that recorded the same visit agree."""
    rows = [
        ("Pairs of devices that give the same decision", with_interval(agreement.same_decision)),
        ("Intraclass correlation of their scores", figure(agreement.correlation)),
    ]
    note = (
        f"Of the {pluralize(agreement.visits, 'test visit')} on several devices. "
        "At 1, it does not matter which device is used."
    )
    header = ["Measure", "Value (95% interval)"]
    title = "How far one visit's devices agree"
    return Table("devices_agreement", title, header, rows, note, at_threshold=True)


def _sounds(results: list[SoundResult]) -> Table:
    """Return the table of what each kind of sound gives alone, and adds to the other kinds."""
    rows = [
        (
            result.sound,
            with_interval(result.alone),
            with_interval(result.lost_without),
            f"{result.weight:.0%}",
            result.patients,
        )
        for result in results
    ]
    header = ["Sound", "Test AUC alone (95% interval)", "AUC lost without it", "Weight", "Patients"]
    # A winner is an ensemble, each of whose members reads one kind. "The protocol" is the study's
    # list of what to record.
    note = (
        "Alone: the winners' members for that kind, on the test patients who have it. The weight "
        "was set on development patients. A kind with no weight can be dropped from the protocol. "
        "Dropping one for its test figures selects on test patients, which flatters the rest."
    )
    return Table("sounds", "By kind of sound", header, rows, note)


def _negatives(results: list[NegativeResult]) -> Table:
    """Return the table for a study in which several labels, such as "healthy", are negative."""
    rows = [
        (result.kind, result.patients, with_interval(result.auc), with_interval(result.specificity))
        for result in results
    ]
    header = ["Negatives", "Patients", "Test AUC (95% interval)", "Specificity"]
    note = "Each AUC is of all positives against these negatives alone."
    title = "Against each kind of negative"
    return Table("negatives", title, header, rows, note, at_threshold=True)
