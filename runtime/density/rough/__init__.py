"""A population's stationary density for any inputs, roughly, on a grid that is found for it."""
