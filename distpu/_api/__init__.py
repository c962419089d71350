"""The public functions and classes, each in a module of its own name, and the modules that they share.

A public function checks its options, opens its input, and hands both to a workflow.
"""
