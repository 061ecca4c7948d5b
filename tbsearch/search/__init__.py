"""Spaces, and the search over them on Ray Tune."""
