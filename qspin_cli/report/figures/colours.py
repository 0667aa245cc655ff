"""Okabe and Ito's colours, which stay apart for colour-blind readers."""

BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
PURPLE = "#CC79A7"
OTHERS = (VERMILION, GREEN, "#E69F00", "#56B4E9", PURPLE)
