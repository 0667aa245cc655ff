# Case 3: white noise on the level. Units: hbar = 1, frequencies are angular.
#
#   H(t) = | S0 + gamma dW/dt   g  |
#          | conj(g)            S1 |
#
# Run it with:  qspin solve case3.yaml
S0: 0
S1: 1
g: 0.1
# omega: 1           # remove the '#' for the coupling g cos(omega t)
time: {stop: 40, points: 401}
noise:
  gamma: 0.1         # or e0, friction and temperature: gamma = e0 sqrt(friction temperature)
  modes: auto        # Karhunen-Loeve terms on [0, time.stop]; the paper's K + 1
  realizations: 200  # or auto, with target_sem: 1e-3
  seed: 1            # leave it out, and one is drawn, shown and stored
