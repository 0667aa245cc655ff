# Case 1: a modulated level and a constant coupling. Units: hbar = 1, frequencies are angular.
#
#   H(t) = | S0 + e0 cos(omega0 t)   g            |
#          | conj(g)                 S1 - i decay |
#
# Run it with:  qspin solve case1.yaml
S0: 0
S1: 1
g: 0.1               # may be complex: 0.1+0.05j
e0: 0.9
omega0: 0.9          # numbers may be expressions: 1/3, 2*pi, 10*sqrt(2)
decay: 0             # amplitude decay rate of state 1
initial: [1, 0]
time: {start: 0, stop: 60, points: 601}     # or a list of times
tolerance: 1e-12     # the error to aim for in U

# Remove a '#' to compare with the paper's truncation, or with its closed forms:
# series: {order: 3, sidebands: 2}
# approximations: all

# Or to find the maximum of the stored energy over all time, and every resonance:
# scan: {omega0: "0.11:1.2:500"}
