# Ramsey fringes beside a Hahn echo, under slow noise. The frame rotates with the drive.
#   qspin solve ramsey-echo.yaml --plot
defaults:
  parameters: {tau: 10}
  S1: 0.3             # the detuning
  noise: {spectrum: ou, sigma: 0.04, tau: 300, realizations: 1000, seed: 1}
  scan: {tau: "2:160:80"}

cases:
  ramsey:
    sequence:
      - {angle: pi/2, duration: 0}
      - {wait: tau}
      - {angle: pi/2, duration: 0}

  # The half turn undoes the detuning, and all of the noise that is slower than the wait.
  echo:
    sequence:
      - {angle: pi/2, duration: 0}
      - {wait: tau/2}
      - {angle: pi, axis: y, duration: 0}
      - {wait: tau/2}
      - {angle: pi/2, duration: 0}
