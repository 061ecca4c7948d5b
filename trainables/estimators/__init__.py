"""Classifiers with scikit-learn's interface that scikit-learn does not supply as they are."""
