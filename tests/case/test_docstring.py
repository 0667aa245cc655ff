"""What `help(Case)` says is true."""

import doctest
import re

from qspin_cli import Case


def test_the_example_runs():
    example = doctest.DocTestParser().get_doctest(Case.__doc__, {}, "Case", None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_the_keys_that_it_lists_exist():
    listed = ", ".join(re.findall(r"^ +(\w+(?:, \w+)?): ", Case.__doc__, re.MULTILINE)).split(", ")
    assert "g" in listed
    assert set(listed) <= set(Case.key_names())
