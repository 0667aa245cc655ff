# A qubit in squeezed vacuum, where one quadrature outlives the other.
# With the rate k, x decays at k exp(-2 r)/2 and y at k exp(2 r)/2.
#   qspin solve squeezed-bath.yaml --plot
parameters: {r: 0.5}  # the squeezing
S1: 0                 # in the frame that rotates with the qubit
g: 0
relaxation:
  jumps:
    - {operator: [[0, cosh(r)], [sinh(r), 0]], rate: 0.1}
initial: {bloch: [1/sqrt(2), 1/sqrt(2), 0]}
observe: [x, y, purity]
time: {stop: 100}
