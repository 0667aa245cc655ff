"""Tables of numbers, as instruments, spreadsheets and programs save them.

`opening.read_sheet` makes a `Sheet` of any file: its columns of numbers, with their headings and
units. `delimited` finds them in text, and `archives` among the named arrays of .npz and of `hdf5`.
`roles` says which of them make a waveform, and `waveform` turns those into the samples of a term.
"""
