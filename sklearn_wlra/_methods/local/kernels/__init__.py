"""Compiled passes over the trees of Gaussians."""
