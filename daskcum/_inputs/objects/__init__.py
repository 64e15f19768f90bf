"""Describe the objects that hold data: arrays, frames and labelled arrays."""
