import os

import pytest

from lrnn_fenics import InputError
from lrnn_fenics.machine.forks import forked


def test_children_inherit_the_function_and_return_results_in_order():
    offset = 3
    results = list(forked(lambda n: (n + offset, os.getpid()), range(50)))
    assert [value for value, _ in results] == list(range(3, 53))
    assert os.getpid() not in {process for _, process in results}


def test_an_error_in_a_child_reaches_the_caller():
    def refuse(n):
        raise InputError(f"item {n} is bad")

    with pytest.raises(InputError, match="item 0 is bad"):
        list(forked(refuse, range(9)))
