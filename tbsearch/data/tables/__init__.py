"""Manifests and other tables, from their bytes to checked cells."""
