"""All settings are in pyproject.toml. This file only stops a setuptools that is too old to read them.

Ubuntu 22.04's pip, which JetPack 6 has, builds with the system's setuptools whatever the project asks for. That one
would install an empty package called UNKNOWN-0.0.0 and report success.
"""

import setuptools

OLDEST = 77  # as in pyproject.toml

if int(setuptools.__version__.split(".")[0]) < OLDEST:
    raise SystemExit(
        f"error: pip is building edgevs with setuptools {setuptools.__version__}, which is too old. "
        "Run: pip install --upgrade pip, and install again"
    )
setuptools.setup()
