"""What can be trained: networks and estimators. Arrays in, scores out."""
