"""The run folder, saved models, and the copy of a run that is kept in MLflow."""
