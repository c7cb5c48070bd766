"""Evidence against a result, from points and data that its engine did not choose.

No engine can import this folder, and the controller shows it every result.
"""
