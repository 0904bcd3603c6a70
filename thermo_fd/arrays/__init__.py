"""Array expressions, their derivatives and their execution. It knows neither physics nor meshes."""
