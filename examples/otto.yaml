# An Otto engine, and its efficiency against the length of a stroke.
# The gap closes and opens between 1.41 and 2.24, and a bath is on while it rests at either end.
# Fast strokes excite the qubit. Slow ones reach Otto's 1 - 1.41/2.24 = 0.37, and Carnot's is 0.85.
#   qspin solve otto.yaml --plot
parameters: {tau: 10}          # each of the four strokes
S1: 1.5
g: 0.5
level:
  - {shape: formula, period: 4*tau, amplitude: 0.5, expression: "max(-1, min(1, sqrt(2)*sin(pi*t/tau/2)))"}
baths:
  cold:
    operator: y
    temperature: 0.3
    strength: [{shape: formula, period: 4*tau, amplitude: 0.1, expression: "max(0, sign(sqrt(2)*sin(pi*t/tau/2) - 1))"}]
  hot:
    operator: y
    temperature: 2
    strength: [{shape: formula, period: 4*tau, amplitude: 0.1, expression: "max(0, sign(-sqrt(2)*sin(pi*t/tau/2) - 1))"}]
observe: {efficiency: -work/heat.hot, power: -work}
scan: {tau: "2.5:12:96"}        # without an end time, each point is the cycle that repeats itself
