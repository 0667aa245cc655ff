# I and Q from an oscilloscope, mixed onto a 5 GHz carrier as a pi pulse. Times are in ns.
#   qspin check oscilloscope.yaml
#   qspin solve oscilloscope.yaml --plot
S1: 2*pi*5
coupling:
  - shape: table
    file: oscilloscope.csv
    columns: {t: Time, value: Channel 1, imag: Channel 2}
    time_scale: 1e9     # the file has seconds
    delay: 25           # its trigger is at t = 0
    area: pi
    frequency: 2*pi*5
    mixer: true
time: {stop: 50}
tolerance: 1e-10
