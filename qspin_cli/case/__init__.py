"""From text to frozen, validated cases. Every message about input is written here.

- `files.py` and `yaml_tree.py` turn a file into a tree of text, with `defaults` and `--set` merged.
- `section.py` reads one block of keys, with the readers of `numbers.py` and `expressions.py`.
  Each block has its module: `drives.py`, `steps.py`, `relaxation.py`, `noise.py` and so on.
- `keys.py` holds the keys of a whole case, and gives its generator.
- `case.py` adds the rules between keys, with `rules.py` and the modules that end in `_rules`.
- `units.py` has the units as constants, and `kinds.py` says which of them each key takes.
- `limits.py` says how a limit on a key is stated, and `variables.py` gathers them for a search.
- `tables/` reads waveforms and measured data from files.
"""
