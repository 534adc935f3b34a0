"""What is looked for: kernels, and the unit-variance layers that they make at each width."""
