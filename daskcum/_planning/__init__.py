"""Pure arithmetic on shapes: block sizes, pieces of samples, limits and cost."""
