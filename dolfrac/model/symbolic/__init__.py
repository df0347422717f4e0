"""Checking, evaluating and taking apart UFL."""
