"""Argument checks, threads, memory, atomic files and compiling. No MRI here."""
