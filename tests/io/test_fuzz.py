import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
def test_damaged_files_give_labels_or_a_value_error():
    call = [sys.executable, "-m", "tests.io.fuzz", "40"]
    done = subprocess.run(call, cwd=Path(__file__).parents[2], capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, (done.stdout.splitlines()[-1:], done.stderr)
