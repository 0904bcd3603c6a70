"""Reading a case: the TOML tables, Gmsh files and the shipped examples. It imports no solver."""
