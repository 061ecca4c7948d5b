"""Audits, explanations and comparisons of finished runs."""
