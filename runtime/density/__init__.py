"""The Fokker–Planck equations of a model, solved on grids."""
