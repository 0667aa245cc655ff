# A Landau-Zener-Stueckelberg interferogram of the steady state, with relaxation.
# Line n is a saturated Lorentzian at S1 = n omega0, with the Rabi frequency 2 g J_n(e0/omega0).
#   qspin solve interferogram.yaml --plot
g: 0.02
omega0: 1
relaxation: {T1: 400, T2: 30}
scan:
  S1: "0:6:241"
  e0: "0:10:101"
