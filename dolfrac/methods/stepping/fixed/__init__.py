"""Steps on a grid that is given beforehand."""
