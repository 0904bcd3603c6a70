import thermo_fd  # noqa: F401 (sets one BLAS thread before any test imports NumPy)


def pytest_configure(config):
    # Tests read a result's own list of warnings.
    config.addinivalue_line("filterwarnings", "ignore::thermo_fd.errors.ResultWarning")
