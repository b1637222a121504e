"""``FastRFB`` without a step size, on convex-concave problems written as torch losses."""
