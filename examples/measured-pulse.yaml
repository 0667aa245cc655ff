# A measured envelope on a resonant carrier. The result file keeps the samples.
#   qspin solve measured-pulse.yaml --plot
coupling:
  - {shape: table, file: measured-pulse.csv, interpolation: cubic, frequency: 1}
time: {stop: 80}
