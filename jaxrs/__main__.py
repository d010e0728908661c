"""`python -m jaxrs`."""

import sys

from jaxrs.cli.main import main

sys.exit(main())
