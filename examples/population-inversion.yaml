# An interferogram in which a cold bath inverts a strongly driven qubit.
# The bath relaxes it between its Floquet modes, so P is above 1/2 on one side of each resonance.
#   qspin solve population-inversion.yaml --plot
g: 0.1
omega0: 1
baths:
  line: {operator: z, strength: 1e-5, cutoff: 20, temperature: 0.05, basis: floquet}
scan:
  S1: "0.01:4.99:200"
  e0: "0.05:8:120"
