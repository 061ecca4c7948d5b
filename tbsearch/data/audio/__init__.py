"""Audio files, from their bytes to measured clips."""
