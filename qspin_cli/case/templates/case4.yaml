# Case 4: white noise under a Gaussian pulse. Units: hbar = 1, frequencies are angular.
#
#   H(t) = | S0 + gamma dW/dt    G(t) cos(omega t) |
#          | G(t) cos(omega t)   S1                |
#
#   G(t) = area / (sigma sqrt(2 pi)) exp(-(t - center)^2 / (2 sigma^2))
#
# Run it with:  qspin solve case4.yaml
S0: 0
S1: 1
omega: 1             # leave it out for a pulse without a carrier
pulse: {center: 300, sigma: 75, area: pi}   # or give the peak as g, in place of the area
time: {stop: 600, points: 601}
noise:               # leave it out for a clean pulse
  gamma: 0.1
  modes: auto
  realizations: 50
  seed: 1
