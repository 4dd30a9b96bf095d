"""The paper's measurements, rerun by `edgevs bench`."""
