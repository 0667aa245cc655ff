# Ramsey fringes of an NV center, which beat in its hyperfine triplet and fade with a Gaussian T2*.
time_unit: us
parameters: {tau: 1 us, hyperfine: 0 MHz}
S1: 5 MHz + hyperfine             # the detuning, in the rotating frame
sequence:
  - {angle: 90 deg, duration: 10 ns}
  - {wait: tau}
  - {angle: 90 deg, duration: 10 ns}
average:
  hyperfine: {offsets: [-2.16 MHz, 0, 2.16 MHz]}
  S1: {gaussian: sqrt(2)/(1.5 us)}  # T2* = 1.5 us
scan: {tau: "0 : 3 us : 301"}
