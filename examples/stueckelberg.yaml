# A Landau-Zener-Stueckelberg map of the maximum over all time, without relaxation.
# The lines at S1 = n omega0 pinch off at the zeros of the Bessel functions J_n(e0/omega0).
#   qspin solve stueckelberg.yaml --plot
S0: 0
g: 0.15
omega0: 1
scan:
  e0: "0:10:200"
  S1: "-6:6:300"
