"""Finds one sound under two patients."""
