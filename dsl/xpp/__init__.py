"""XPPAUT's .ode files, translated into the .pop language."""
