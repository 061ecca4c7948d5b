"""The tables of a detector's test figures."""

from tbsearch.results.summary import Summary
from tbsearch.results.text_table import Table, bounds, metric_name, with_spread
from tbsearch.stats.metrics import COMMON_METRICS


def detector_tables(summary: Summary) -> list[Table]:
    frames = summary.metrics
    audible = summary.audible_metrics
    rows = [
        (metric_name(n), with_spread(frames[n]), bounds(frames[n]), with_spread(audible.get(n)))
        for n in COMMON_METRICS
    ]
    header = ["Measure", "All frames", "95% interval", "Without silent frames"]
    events = [(metric_name(n), with_spread(m), bounds(m)) for n, m in summary.event_metrics.items()]
    return [
        Table("metrics", "Test frames, mean (SD) over folds", header, rows, at_threshold=True),
        Table(
            "events",
            "Test coughs, onset within 200 ms",
            ["Measure", "Mean (SD)", header[2]],
            events,
            "Coughs are found as segment finds them, and not at the threshold of the frames.",
        ),
    ]
