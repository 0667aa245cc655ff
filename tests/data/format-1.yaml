defaults: {g: 0.1}
cases:
  trace: {e0: 10, omega0: 10, time: {stop: 60, points: 7}, series: {order: 3, sidebands: 2}, approximations: [j0]}
  noisy/2: {time: {stop: 40, points: 7}, noise: {gamma: 0.1, modes: 11, realizations: 3, seed: 1}}
  scan: {e0: 0.1, scan: {omega0: [0.34, 0.45, 0.9]}}
  map: {scan: {omega0: [0.4, 0.6], e0: [0.1, 0.2, 0.3], t_max: 20}}
