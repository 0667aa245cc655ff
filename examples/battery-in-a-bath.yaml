# A battery that is charged by a slow sweep in an ohmic bath, with its work, heat and ergotropy.
# The level of state 0 rises through that of state 1 while a coupling is on, and then falls back at
# once. That leaves the qubit in state 1, from which the bath slowly draws its energy as heat.
#   qspin solve battery-in-a-bath.yaml --plot
g: 0.2
pulse: {center: 75, sigma: 20}
level: [{shape: formula, expression: "2*t/150", start: 0, stop: 150}]
initial: {temperature: 0.15}
baths:
  phonons: {operator: x, strength: 0.002, cutoff: 10, temperature: 0.15}
observe: [work, heat, ergotropy]
time: {start: -25, stop: 400}
