# Optimising the charging of a battery under relaxation, with a bounded real drive.
# The search is free to shape the drive and to choose when to stop, and finds a square wave.
#   qspin optimize fastest-charge.yaml --plot
defaults:
  parameters: {T: 20}
  relaxation: {T1: 60, T2: 40}
  coupling:
    - {shape: formula, expression: "0.08*cos(t)", slots: 48}
  time: {stop: T}
  optimize:
    vary: {coupling.0.samples: [-0.1, 0.1], T: [5, 40]}

cases:
  # The highest mean power. It stops with the battery 72 % full.
  fastest: {optimize: {maximize: power}}

  # The most work that can be drawn afterwards.
  fullest: {optimize: {maximize: ergotropy}}
