"""Threads, devices, memory, compiled programs and checkpoints. Nothing else knows of meshes."""
