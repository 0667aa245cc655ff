"""A stored case names its run, so its text must be PyYAML's to the letter, however it is made."""

import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qspin_cli.case import yaml_tree


@settings(max_examples=200, derandomize=True)
@given(st.text("aeEnNoOy01._-: é", max_size=4) | st.floats() | st.integers() | st.booleans())
@example("No")
@example("null")
@example("nUll")
@example(1e16)
def test_a_key_is_written_as_pyyaml_writes_it(value):
    assert yaml_tree.dump({"name": value}) == yaml.safe_dump({"name": value}, allow_unicode=True)
