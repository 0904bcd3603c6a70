"""A caller's own Firedrake meshes and Functions: reading them, and handing Functions back."""
