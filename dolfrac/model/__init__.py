"""From UFL and measures to the discrete system. Only this layer and the output know UFL."""
