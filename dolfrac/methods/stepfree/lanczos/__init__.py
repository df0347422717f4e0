"""One Krylov basis for each load, where all derivatives act on one mass matrix."""
