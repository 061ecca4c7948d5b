"""Reads a study's tables and audio into a checked dataset, or generates a synthetic study."""
