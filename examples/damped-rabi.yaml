# A damped Rabi oscillation, in the frame that rotates with a resonant drive.
# The Rabi frequency is W = 2 g, and P settles at (s/2)/(1 + s) = 0.49383, with s = W^2 T1 T2.
#   qspin solve damped-rabi.yaml --plot
S1: 0                 # the detuning
g: 0.1
relaxation: {T1: 50, T2: 40}
time: {stop: 250}
