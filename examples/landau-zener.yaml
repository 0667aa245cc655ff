# A Landau-Zener sweep: the level of state 0 rises through that of state 1.
# P tends to 1 - exp(-2 pi g^2 / rate) = 0.7154.
#   qspin solve landau-zener.yaml --plot
S0: 0
S1: 0
g: 0.1
level:
  - {shape: ramp, amplitude: 0.05, center: 0}     # the rate is the amplitude
time: {start: -150, stop: 150, points: 3001}
tolerance: 1e-11
