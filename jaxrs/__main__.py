"""`python -m jaxrs`."""

import importlib.util
import sys
from pathlib import Path

from jaxrs.cli.main import main

if importlib.util.find_spec("jaxrs_kernels") is None:  # a checkout that is not installed
    sys.path.append(str(Path(__file__).parents[1] / "kernels"))

sys.exit(main())
