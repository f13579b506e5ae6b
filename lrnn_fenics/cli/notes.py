"""Remarks on a case or its data, for the user."""

import sys
from collections.abc import Iterable

from mpi4py import MPI


def print_notes(remarks: Iterable[str]) -> None:
    if MPI.COMM_WORLD.rank == 0:
        for remark in remarks:
            print(f"note: {remark}", file=sys.stderr)
