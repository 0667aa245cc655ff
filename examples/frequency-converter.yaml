# Two slow tones trade energy through the qubit at the quantised rate w1*w2/(2*pi).
# H = sin(w1*t)*sx + sin(w2*t)*sy + (m - cos(w1*t) - cos(w2*t))*sz has the Chern number 1 for
# 0 < m < 2. Each tone's work is shown over that rate, so the slopes are 1 and -1. Try --set m=3.
#   qspin solve frequency-converter.yaml --plot
parameters: {m: 1, w1: 0.1, w2: "w1*(1 + sqrt(5))/2", rate: w1*w2/(2*pi)}
S0: 2*m
S1: 0
level: [{amplitude: -2, frequency: w1}, {amplitude: -2, frequency: w2}]
coupling: [{amplitude: 1, frequency: w1, phase: -pi/2}, {amplitude: -i, frequency: w2, phase: -pi/2}]
initial: ground
observe:
  first_tone: (work.level.0 + work.coupling.0)/rate
  second_tone: (work.level.1 + work.coupling.1)/rate
time: {stop: 10000, points: 1001}
