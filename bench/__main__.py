"""`python -m bench NAME [DATA]`: run one benchmark, with `DATA` the folder of reference files."""

import argparse
import importlib
import platform
import sys
import warnings
from pathlib import Path

import jax

_HELPERS = {
    "__init__",
    "__main__",
    "assorted",
    "common",
    "families",
    "formulations",
    "gpu_rows",
    "gpu_timing",
    "qp_peers",
    "peers",
    "peer_script",
    "references",
}
NAMES = sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - _HELPERS)

parser = argparse.ArgumentParser(prog="python -m bench")
parser.add_argument("name", choices=NAMES)
parser.add_argument(
    "data",
    nargs="?",
    type=Path,
    help="a folder of data; for gpu, a file",
)
arguments = parser.parse_args()
sys.path.insert(0, str(Path(__file__).parents[1] / "kernels"))  # a checkout needs no installation
jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", message="Solution may be inaccurate")
benchmark = importlib.import_module(f"bench.{arguments.name}")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {platform.machine()}")
benchmark.main(arguments.data)
