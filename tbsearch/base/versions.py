"""The versions of the packages that decide a run's results."""

from importlib import metadata

_PACKAGES = ("tbsearch", "ray", "optuna", "torch", "numpy", "scipy", "scikit-learn", "mlflow")


def versions() -> dict[str, str | None]:
    """Return each package's version, or None for a package that is not installed."""
    return {package: _version(package) for package in _PACKAGES}


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
