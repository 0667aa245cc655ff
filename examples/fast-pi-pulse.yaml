# Optimising a π pulse of only three cycles, in the lab frame.
# Designed by the rotating-wave approximation, it misses state 1 by 1.2 %, mostly through the
# Bloch–Siegert shift. A carrier 4 % above resonance and a slightly larger area cancel that, to
# below 1e-12.
#   qspin optimize fast-pi-pulse.yaml --plot
coupling:
  - {shape: gaussian, area: pi, center: 10, sigma: 2.5, frequency: 1}
time: {stop: 20}
target: {state: [0, 1]}
optimize:
  vary:
    coupling.0.area: [2, 4]
    coupling.0.frequency: [0.8, 1.2]
