# Optimising a Hadamard gate, so that it tolerates a detuning of ±0.12.
# It has 60 slots of a bounded complex drive, in the rotating frame. The mean infidelity over the
# five detunings falls below 1e-6.
#   qspin optimize robust-gate.yaml --plot
#   qspin solve outputs/robust-gate.optimized.yaml --set scan.S1=-0.2:0.2:201 -o outputs/map.h5 --plot
S1: 0
coupling:
  - {amplitude: 0.3, slots: 60}
time: {stop: 24}
target: {gate: H}
optimize:
  vary: {coupling.0.samples: [-0.5, 0.5]}
  complex: true
  robust: {S1: "-0.12:0.12:5"}
  goal: 1e-6
