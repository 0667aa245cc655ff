defaults: {g: 0.1}
cases:
  trace: {e0: 0.9, omega0: 0.45, decay: 0.01, time: {stop: 20, points: 11}}
  periodic: {omega: 0.9, time: {stop: 1e6, points: 5}, tolerance: 1e-6}
  lines: {e0: 0.1, scan: {omega0: "0.3:1.2:1100"}}
  noise:
    S0: 0.2
    initial: [0.6, 0.8j]
    time: {stop: 10, points: 6}
    noise: {gamma: 0.1, modes: 16, realizations: 1100, keep: 3, seed: 1}
  seedless: {decay: 0.02, time: [4], noise: {gamma: 0.1, modes: 16}}
  enough:
    time: [10]
    noise: {gamma: 0.1, realizations: auto, target_sem: 4e-4, max_realizations: 2000, keep: 2, seed: 1}
  widths:
    g: null
    pulse: {center: 5, sigma: 1}
    time: [10]
    scan: {S1: "0:1:30", pulse.sigma: "0.5:2:36"}
  noisy-scan:
    time: [5]
    noise: {gamma: 0.2, modes: 16, realizations: 20, seed: 3}
    scan: {S1: "0:1:3"}
