"""The run folder, saved models and their mirror in MLflow."""
