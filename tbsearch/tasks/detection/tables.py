"""The tables of a detector's test figures."""

from tbsearch.results.summary import Summary
from tbsearch.results.text_table import Table, bounds, metric_name, with_spread
from tbsearch.stats.metrics import COMMON_METRICS


def detector_tables(summary: Summary) -> list[Table]:
    """Return one table on how well frames are labelled, and one on how well coughs are found."""
    frames = summary.metrics
    audible = summary.audible_metrics  # Empty if a fold's audible frames lack a class.
    rows = [
        (
            metric_name(name),
            with_spread(frames[name]),
            bounds(frames[name]),
            with_spread(audible.get(name)),
        )
        for name in COMMON_METRICS
    ]
    header = ["Measure", "All frames", "95% interval", "Without silent frames"]
    events = [
        (metric_name(name), with_spread(estimate), bounds(estimate))
        for name, estimate in summary.event_metrics.items()
    ]
    return [
        Table("metrics", "Test frames, mean (SD) over folds", header, rows, at_threshold=True),
        Table(
            "events",
            "Test coughs, onset within 200 ms",
            ["Measure", "Mean (SD)", "95% interval"],
            events,
            # `tbsearch segment` uses the winner's `EventRule`, which has a threshold of its own.
            "Coughs are found as segment finds them, and not at the threshold of the frames.",
        ),
    ]
