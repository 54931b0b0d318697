"""A user's own Python file, which they have named on the command line."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

from nh_mpi.inputs.text_files import read_text


def run_module(path: Path) -> Any:
    specification = importlib.util.spec_from_file_location(f"_nh_mpi_problem_{path.stem}", path)
    assert specification
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.resolve().parent))  # as for `python file.py`
    exec(compile(read_text(path)[0], str(path), "exec", dont_inherit=True), vars(module))
    return module
