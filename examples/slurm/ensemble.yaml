# Some seconds of work, to try the job scripts with.
g: 0.1
time: {stop: 40, points: 201}
noise: {gamma: 0.1, realizations: 60000, seed: 1}
