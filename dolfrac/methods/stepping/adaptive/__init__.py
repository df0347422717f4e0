"""Steps to a tolerance, by collocation at Radau points."""
