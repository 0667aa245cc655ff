# Ramsey fringes of an NV center, which beat in its hyperfine triplet, in the laboratory's units.
time_unit: us
parameters: {tau: 1 us}
S1: 5 MHz    # the detuning, in the rotating frame
sequence:
  - {angle: 90 deg, duration: 10 ns}
  - {wait: tau}
  - {angle: 90 deg, duration: 10 ns}
relaxation: {T2: 1.5 us}
average:
  S1: {offsets: [-2.16 MHz, 0, 2.16 MHz]}
scan: {tau: "0 : 3 us : 301"}
