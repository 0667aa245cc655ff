# The eight figures of Warnock, Neto, Giscard, Faizy and Joachim.
# The paper is "Exactly solved Schroedinger equations with time-dependent Hamiltonians".
#
#   qspin solve cases.yaml --plot
#   qspin solve cases.yaml --case fig2-weak
#
# Units: hbar = 1, frequencies are angular. The paper does not give its random numbers, so the noisy
# curves are other draws of the same noise. Warnings that are meant to appear are marked 'deliberate'.

defaults: {S0: 0, S1: 1, g: 0.1}

cases:
  # Figure 1: a modulated level, beside the truncation U^(3,2).
  fig1-fast:
    e0: 10
    omega0: 10
    time: {stop: 60, points: 1201}
    series: {order: 3, sidebands: 2}
  fig1-slow:
    e0: 0.9
    omega0: 0.9
    time: {stop: 60}
    series: {order: 3, sidebands: 2}    # deliberate: it parts from the exact curve near the end

  # Figure 2: its resonances. The paper shows orders 1 to 4; these scans find 1 to 9.
  fig2-weak: {e0: 0.1, scan: {omega0: "0.11:1.2:2000"}}
  fig2-strong: {e0: 0.2, scan: {omega0: "0.11:1.2:2000"}}
  fig2-inset:
    e0: 0.1
    omega0: 0.50988
    time: {stop: 4000, points: 4001}
    tolerance: 1e-11                    # rounding adds up over a long time
    approximations: [resonant]          # deliberate: the law leaves out the fast ripple

  # Figure 3: two tones, commensurate and not.
  fig3-slow:
    e0: 0.9
    omega0: 0.45
    omega: 2
    time: {stop: 60}
    series: {order: 3, sidebands: 4}
  fig3-fast:
    e0: 10*sqrt(2)
    omega0: 10*sqrt(2)
    omega: 2
    time: {stop: 60, points: 1201}
    series: {order: 2, sidebands: 2}

  # Figure 4: the Bloch-Siegert resonances, at odd multiples of omega.
  fig4-strong: {scan: {omega: "0.11:1.4:2000"}}
  fig4-weak: {g: 0.001, scan: {omega: "0.11:1.4:2000"}}   # from order 5 on, too narrow for doubles
  fig4-inset:
    omega: 0.3371
    time: {stop: 12000, points: 4001}
    tolerance: 1e-11
    approximations: [bloch_siegert]     # deliberate: 0.3371 is off the center, so the two drift apart

  # Figure 5: the resonances of two tones, with the double ones at omega0 = 1/2 and 1/4.
  fig5-map:
    e0: 0.2
    scan: {omega0: "0.2:1.2:161", omega: "sqrt(0.1):2:241"}
  fig5-strong: {e0: 0.2, omega: 1.5, scan: {omega0: "0.2:1.2:600"}}
  fig5-weak: {e0: 0.2, omega: 1.5, g: 0.001, scan: {omega0: "0.2:1.2:600"}}

  # Figure 6: white noise. Deliberate: the paper's 11 modes stop short of the level splitting.
  fig6:
    time: {stop: 40, points: 401}
    noise: {gamma: 0.1, modes: 11, realizations: 10, seed: 1}
    series: {order: 3, sidebands: 6}    # deliberate: 6 sidebands leave out part of the noise
  fig6-converged:
    time: {stop: 40, points: 401}
    noise: {gamma: 0.1, modes: auto, realizations: 10000, seed: 1}

  # Figure 7: the Bloch-Siegert drive, with and without noise.
  fig7:
    omega: 1
    time: {stop: 200}
    noise: {gamma: 0.1, modes: 51, realizations: 50, seed: 1}
  fig7-quiet: {omega: 1, time: {stop: 200}}

  # Figure 8: a Gaussian pi pulse under noise.
  fig8:
    g: null                             # the pulse's area sets its height
    omega: 1
    pulse: {center: 300, sigma: 75, area: pi}
    time: {stop: 600}
    noise: {gamma: 0.1, modes: 11, realizations: 10, seed: 1}
    series: {order: 5, sidebands: 60}
