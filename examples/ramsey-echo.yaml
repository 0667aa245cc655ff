# Ramsey fringes beside a spin echo, under 1/f noise, in the frame that rotates with the qubit.
# The mean P after the last pulse is stored as final_P, against the wait between the pulses.
#   qspin solve ramsey-echo.yaml --plot
defaults:
  S0: 0
  S1: 0.15            # the detuning
  noise: {spectrum: 1/f, sigma: 0.02, low: 1e-4, high: 1, realizations: 200, seed: 1}
  time: {stop: 202}

cases:
  # A constant H12 = c turns the Bloch vector by 2 c t, so the area pi/4 is a quarter turn.
  ramsey:
    coupling:
      - {shape: gaussian, area: pi/4, center: 0.5, sigma: 0.05}
      - {shape: gaussian, area: pi/4, center: 100, sigma: 0.05}
    scan: {coupling.1.center: "1.5:200:80"}

  # The half turn stays at t = 100.5, and the echo comes when the last pulse is as far after it as
  # the first is before. The Ramsey fringes have died by then, but these are still strong.
  echo:
    time: {stop: 302}
    coupling:
      - {shape: gaussian, area: pi/4, center: 0.5, sigma: 0.05}
      - {shape: gaussian, area: pi/2, center: 100.5, sigma: 0.05}
      - {shape: gaussian, area: pi/4, center: 200, sigma: 0.05}
    scan: {coupling.2.center: "101.5:300:80"}
