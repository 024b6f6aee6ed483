"""How lanes run. Nothing outside this package knows of meshes or processes."""
