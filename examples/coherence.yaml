# Fitting T1, T2 and T2* together, to three files as a laboratory saves them.
# The data are simulated, with T1 = 48 us, T2 = 61 us, a detuning of 310 kHz and a spread of 21 kHz.
# The decay is read out as I and Q, and each file gets its own contrast.
#   qspin fit coherence.yaml --vary relaxation.T1 --vary relaxation.T2 --vary S1 --vary average.S1.gaussian --plot
defaults:
  time_unit: us
  parameters: {tau: 10 us}
  S1: 250 kHz                                  # the detuning
  relaxation: {T1: 40 us, T2: 40 us}
  data: {axes: {tau: Delay}, contrast: true}

cases:
  decay:
    sequence: [{angle: pi, duration: 0}, {wait: tau}]
    data: {file: coherence-t1.csv}
  ramsey:
    average: {S1: {gaussian: 15 kHz}}          # T2* is √2 over this σ
    sequence: [{angle: pi/2, duration: 0}, {wait: tau}, {angle: pi/2, duration: 0}]
    data: {file: coherence-ramsey.csv}
  echo:
    sequence:
      - {angle: pi/2, duration: 0}
      - {wait: tau/2}
      - {angle: pi, axis: y, duration: 0}
      - {wait: tau/2}
      - {angle: pi/2, duration: 0}
    data: {file: coherence-echo.csv}
