"""Engines cut the state into blocks, fetch them and put them back. They know no filter."""
