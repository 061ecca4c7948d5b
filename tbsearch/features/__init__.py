"""Turns audio into features, and caches them. A front end is one way of computing them."""
