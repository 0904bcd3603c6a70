"""Reading Gmsh files."""
