"""Questions put to a Simulation: sensitivities, error bounds, chaos and estimates."""
