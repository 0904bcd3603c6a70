"""What users write: case files, data tables and meshes. It knows no analysis and no result."""
