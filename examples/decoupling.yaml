# CPMG, XY8 and Uhrig's spacing keep a qubit coherent under noise: P stays near 1.
#   qspin solve decoupling.yaml --plot
defaults:
  parameters: {T: 60, n: 8}       # n half turns within the time T
  S1: 0
  noise: {spectrum: ou, sigma: 0.15, tau: 40, realizations: 1000, seed: 1}
  scan: {T: "10:200:20"}

cases:
  cpmg:
    sequence: &cpmg
      - {angle: pi/2, duration: 0}
      - repeat: n
        steps: [{wait: T/(2*n)}, {angle: pi, axis: y, duration: 0}, {wait: T/(2*n)}]
      - {angle: pi/2, duration: 0}

  cpmg-by-number:
    sequence: *cpmg
    scan: {T: null, n: "1:16:16"}

  # The axes are x y x y y x y x, so that errors of the pulses cancel for any state.
  xy8:
    sequence: &xy8
      - {angle: pi/2, duration: 0}
      - repeat: n/8
        steps:
          - repeat: 8
            index: k
            steps:
              - {wait: T/(2*n)}
              - {angle: pi, axis: "pi/2*mod(min(k, 7 - k), 2)", duration: 0}
              - {wait: T/(2*n)}
      - {angle: pi/2, duration: 0}

  xy8-by-number:
    sequence: *xy8
    scan: {T: null, n: [8, 16, 24]}

  # Pulse k, from 1, comes at T·sin²(kπ/(2n + 2)).
  uhrig: &uhrig
    parameters: {a: pi/(2*n + 2)}
    sequence:
      - {angle: pi/2, duration: 0}
      - repeat: n
        index: k
        steps: [{wait: T*sin(a)*sin(a*(2*k + 1))}, {angle: pi, axis: y, duration: 0}]
      - {wait: T*sin(a)^2}
      - {angle: pi/2, duration: 0}

  uhrig-by-number:
    <<: *uhrig
    scan: {T: null, n: "1:10:10"}
