"""The methods. They see the discrete system alone."""
