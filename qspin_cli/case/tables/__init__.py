"""Tables of numbers, as instruments, spreadsheets and programs save them.

`opening.read_sheet` finds the columns and headings of any file. `roles` says which of them make a
waveform, and `waveform.read_waveform` turns those into the samples of a term.
"""
