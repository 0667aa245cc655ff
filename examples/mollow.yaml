# Resonance fluorescence in the lab frame: Mollow's triplet, and antibunching.
# The side peaks lie at omega - g and omega + g, and are a third as high as the middle one.
#   qspin solve mollow.yaml --plot
S1: 100
omega: 100
g: 1                  # the Rabi frequency
relaxation: {T1: 20}
emission: "98:102:801"
g2: "0:100:501"
