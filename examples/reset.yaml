# A pi/2 pulse, a wait, and a reset by a loss that is switched on for a while.
# The reset leaves exp(-6) of the excitation, and exp(-3) of the coherence.
#   qspin solve reset.yaml --plot
S1: 0.3               # the detuning
sequence:
  - {angle: pi/2, duration: 2}
  - {wait: 48}
relaxation:
  T1: 200
  jumps:
    - operator: lower
      rate: [{shape: square, amplitude: 0.5, start: 30, stop: 42}]
observe: {excitation: rho11, coherence: "sqrt(x^2 + y^2)"}
