"""Manifests, audio and the synthetic cohort."""
