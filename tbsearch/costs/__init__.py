"""Counts the size and the arithmetic of a model as it would be exported, before it is trained."""
