"""Whole jobs, from arguments to a finished run folder."""
