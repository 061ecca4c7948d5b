"""Splits, views, metrics and the selector: what keeps test patients out of every decision."""
