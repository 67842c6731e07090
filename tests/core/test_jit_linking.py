"""Kernels share a process, and Numba's table of symbols, with other people's jitted code."""

import subprocess
import sys

PROGRAM = """
import numba
from mmdew_core.jit import helper, kernel

@helper
def second(unused, wanted):
    return 3 * wanted

@kernel
def ours(a, b):
    return second(a, b)

@numba.njit
def theirs(a, b):
    return second(a, b)

print(ours(1, 10), theirs(1, 10))
"""


def test_other_code_does_not_get_a_kernels_private_copy_of_a_function(tmp_path):
    """That copy has lost its unused arguments."""
    (tmp_path / "program.py").write_text(PROGRAM)
    result = subprocess.run([sys.executable, tmp_path / "program.py"], capture_output=True, text=True)
    assert (result.stdout, result.returncode) == ("30 30\n", 0), result.stderr
