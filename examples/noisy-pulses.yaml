# A plain half turn and BB1, under slow noise on the amplitude and faster noise on the level.
# BB1 cancels the first, but lasts five times as long and so feels more of the second.
#   qspin solve noisy-pulses.yaml --plot
defaults:
  S1: 0
  noise:
    - {acts_on: amplitude, spectrum: quasi-static, sigma: 0.05, realizations: 1000, seed: 1}
    - {spectrum: ornstein-uhlenbeck, sigma: 0.02, tau: 2}
  filter_function: "0:12:241"

cases:
  plain:
    sequence: [{angle: pi, duration: 1}]

  bb1:
    parameters: {phi: acos(-1/4)}
    sequence:
      - {angle: pi, duration: 1}
      - {angle: pi, axis: phi, duration: 1}
      - {angle: 2*pi, axis: 3*phi, duration: 2}
      - {angle: pi, axis: phi, duration: 1}
