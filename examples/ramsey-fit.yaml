# Fitting the detuning and T2 to Ramsey fringes.
# In this rotating frame, S1 is the detuning. ramsey-fit.csv is simulated: 400 shots at each delay,
# with S1 = 0.83, T2 = 24, and a readout of 0.06 + 0.87·P.
#   qspin fit ramsey-fit.yaml ramsey-fit.csv --vary S1=0.1:2 --vary relaxation.T2=1:200 --contrast --plot
parameters: {tau: 10}
S1: 0.6
relaxation: {T2: 40}
sequence:
  - {angle: pi/2, duration: 0}
  - {wait: tau}
  - {angle: pi/2, duration: 0}
