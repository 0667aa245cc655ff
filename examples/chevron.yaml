# A Rabi chevron: a square pulse, against its duration and the qubit's frequency.
#   qspin solve chevron.yaml --plot
S0: 0
omega: 1
g: 0.05
time: {stop: 1}       # the scan replaces the stop
scan:
  S1: "0.85:1.15:121"
  time.stop: "2:400:120"
