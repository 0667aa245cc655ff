# A hyperbolic-secant adiabatic passage: a sech pulse, while the detuning sweeps as a tanh.
# With a = pi*peak*T and b = pi*sweep*T/2, P ends at 1 - cos(sqrt(a^2 - b^2))^2/cosh(b)^2
# (Demkov and Kunike), so the inversion hardly depends on the peak once that is large enough.
#   qspin solve adiabatic-passage.yaml --plot
parameters: {peak: 1, sweep: 2, T: 1}
S1: 0
coupling: [{shape: formula, expression: "peak*sech(t/T)"}]
level: [{shape: formula, expression: "sweep*tanh(t/T)"}]
time: {start: -30*T, stop: 30*T}
scan: {peak: "0:3:151"}
