defaults:
  time: {stop: 30, points: 3}
  noise: {gamma: 0.2, modes: 12, realizations: 5, keep: 1, seed: 4}
cases:
  sech:
    S0: 0.3
    decay: 0.02
    coupling: [{shape: sech, width: 0.2, center: 12, area: 4, frequency: 0.7, drag: 0.3}]
  table:
    level: [{shape: ramp, amplitude: 0.01}, {amplitude: 0.3, frequency: 0.4, phase: 1}]
    coupling: [{shape: table, interpolation: cubic, samples: [[2, 0], [3, 0.5], [19, 0.2], [25, 0]]}]
  train:
    tolerance: 1e-9
    noise: {gamma: null, spectrum: ou, sigma: 0.1, tau: 2}
    coupling:
      - {shape: gaussian, area: 2, center: 5, sigma: 0.4}
      - {shape: square, area: 2, start: 15, stop: 22, chirp: 0.1, rotating: true}
  map:
    noise: null
    g: 0.2
    scan: {S1: "0:1:3", decay: "0:0.1:2"}
