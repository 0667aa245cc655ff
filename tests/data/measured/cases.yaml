# Made-up measurements in the layouts of laboratory software, each with the case that fits it.
defaults: {S1: 0}
cases:
  commented:
    time_unit: ns
    parameters: {rabi: 12 MHz}
    g: rabi/2
    data: {file: commented.dat, contrast: true}
  records:
    time_unit: ns
    g: 0
    initial: [0, 1]
    relaxation: {T1: 10 us}
    data: {file: records.npz, array: '"A1"', axes: {t: wait}, contrast: true}
  arrays:
    time_unit: us
    parameters: {tau: 0}
    relaxation: {T1: 10 us}
    sequence: [{angle: pi, duration: 0}, {wait: tau}]
    data: {file: arrays.hdf5, axes: {tau: x0}, columns: {value: y0, imag: y1}, rows: ":-2"}
  matrix:
    parameters: {d: 0, rabi: 0.5, d0: 0}
    S1: d - d0
    g: rabi/2
    data: {file: matrix.csv, matrix: [t, d]}
  delay:
    time_unit: ns
    parameters: {tau: 0}
    S1: 0.3 MHz
    relaxation: {T2: 10 us}
    sequence: [{angle: pi/2, duration: 0}, {wait: tau}, {angle: pi/2, duration: 0}]
    data: {file: delay.csv, axes: {tau: delay}, contrast: true}
  bare-iq:
    g: 0.02
    data: {file: bare-iq.csv, columns: {value: 2, imag: 3}}
