# Wimperis's BB1 beside a plain half turn, against an error in the pulses' amplitude.
#   qspin solve bb1.yaml --plot
defaults:
  parameters: {gain: 1}
  S1: 0
  scan: {gain: "0:2:201"}

cases:
  plain:
    sequence: [{angle: gain*pi, duration: 1}]

  bb1:
    parameters: {phi: acos(-1/4)}
    sequence:
      - {angle: gain*pi, duration: 1}
      - {angle: gain*pi, axis: phi, duration: 1}
      - {angle: gain*2*pi, axis: 3*phi, duration: 2}
      - {angle: gain*pi, axis: phi, duration: 1}
