"""What sensors read for any source, from one transposed problem for each sensor."""
